"""Estimators that compare entities and periods whose proxies are near."""
