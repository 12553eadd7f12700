"""The meshes of the SPDE solver: a lattice, the barriers that cut it, and a Matérn field on it."""
