"""A formula is parsed, evaluated and coded as columns."""
