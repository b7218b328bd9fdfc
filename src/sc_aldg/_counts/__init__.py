"""From values to counts and sizes, thinning, and the signs of imputation. All on plain arrays."""
