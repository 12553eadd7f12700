"""Each point given its nearest predecessors: what solvers, fits and draws share."""
