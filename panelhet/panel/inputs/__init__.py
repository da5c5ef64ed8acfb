"""The user's frame, its values and its labels."""
