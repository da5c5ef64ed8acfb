"""From facts and numbers to cells, and from cells to text, LaTeX and HTML."""
