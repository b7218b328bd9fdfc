"""Give two conditions the same depths and means, since fewer counts weaken every edge."""
