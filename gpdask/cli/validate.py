"""``gpdask validate``."""

from argparse import Namespace

import pandas as pd

from gpdask.cli import report, results
from gpdask.cli.cluster import running
from gpdask.cli.measurements import fit_model, read_measurements
from gpdask.io.outputs import TABLE_FORMATS
from gpdask.kriging.validation import scores


def run(options: Namespace) -> None:
    """Print the kernel and its cross-validation scores."""
    results.check_outputs(options, TABLE_FORMATS, "validation")
    data = read_measurements(options)
    with running(options):
        model = fit_model(data, options)
        table = model.cross_validate(options.folds, blocks=options.blocks, seed=options.seed)
        print(f"kernel: {model.kernel_}")
        print(scores(table).to_string(float_format="{:.6g}".format))
        rows = pd.concat([data.points.loc[table.index], table], axis=1)
        rows.attrs = model._attrs()
        results.save_table(rows, options.output)
        results.save_picture(lambda plot: plot.validation(table), options.plot)
        if options.report:
            kind = "spatial blocks" if options.blocks else "random folds"
            kind = "folds that follow the survey's layout" if options.folds == "auto" else kind
            how = f"Held out in {table['fold'].nunique()} {kind}." if "fold" in table else ""
            report.write(options, report.of_kriging(model, table, how), model._attrs())
