"""Choose between kriging and a physics-informed network, or combine them."""
