"""The standardised design matrix, dense or sparse, and the products that losses take with it."""
