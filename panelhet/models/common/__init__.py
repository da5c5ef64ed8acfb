"""The base class, and the choices that several models make."""
