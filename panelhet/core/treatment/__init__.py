"""Treatment effects by imputation: learn from untreated cells, predict the treated ones."""
