"""``gpdask plan``."""

from argparse import Namespace

from dask.utils import parse_bytes

from gpdask.cli.cluster import use_cluster
from gpdask.cli.model import model_keywords
from gpdask.estimators.plan import describe, imagined, plan_for
from gpdask.estimators.settings import Settings
from gpdask.runtime.resources import current_resources


def run(options: Namespace) -> None:
    """Print what a fit would take: on a cluster that the flags describe, or on the one at hand."""
    settings = Settings(**model_keywords(options))
    if options.memory_limit and not (options.scheduler or options.scheduler_file):
        device = "cuda" if options.gpu or options.device == "cuda" else "cpu"
        memory = parse_bytes(options.memory_limit)
        resources = imagined(options.workers or 1, options.threads, memory, device)
    else:
        with use_cluster(options):
            resources = current_resources(options.device)
    print(describe(plan_for(settings, options.points, options.targets, resources), resources))
