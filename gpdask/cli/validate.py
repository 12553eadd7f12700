"""``gpdask validate``."""

from argparse import Namespace

import pandas as pd

from gpdask.cli import common
from gpdask.io.outputs import check_destination
from gpdask.kriging.validation import scores


def run(options: Namespace) -> None:
    """Print the kernel and its cross-validation scores."""
    if options.output:
        check_destination(options.output, (".csv",), options.overwrite, [options.file])
    data = common.read_measurements(options)
    with common.running(options):
        model = common.fit_model(data, options)
        table = model.cross_validate(options.folds, blocks=options.blocks, seed=options.seed)
    print(f"kernel: {model.kernel_}")
    print(scores(table).to_string(float_format="{:.6g}".format))
    common.save_table(pd.concat([data.points.loc[table.index], table], axis=1), options.output)
