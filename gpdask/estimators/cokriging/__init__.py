"""Several variables under a linear model of coregionalisation."""
