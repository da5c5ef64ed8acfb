"""Which rows are used, and where each lies in the sample."""
