"""``--with``: the primary variable of co-kriging, which commands treat like a kriged one."""

import dataclasses
from typing import Any

import pandas as pd

from gpdask.estimators.base import FitState
from gpdask.estimators.cokriging.fitting import fit_cokriging
from gpdask.estimators.cokriging.structures import (
    coupled_variables,
    fitted_structures,
    structure_attrs,
)
from gpdask.estimators.cokriging.variables import WHOLE_SITES
from gpdask.estimators.fitting import Submodel
from gpdask.estimators.kriging.model import KrigingModel
from gpdask.estimators.settings import Settings
from gpdask.inputs.variables import variables_of
from gpdask.notices import Notes
from gpdask.selection.cross_validation import cross_validate_variables


class PrimaryVariable(KrigingModel):
    """Co-kriges the columns of ``y``, and answers for the first as `Kriging` would.

    ``kernel`` holds the structures. A noise or a known mean is that of the first column alone.
    """

    def _fit(
        self,
        keywords: dict[str, Any],
        X: Any,
        y: Any,
        covariates: Any,
        notes: Notes,
        **columns: Any,
    ) -> FitState:
        if keywords["optimize"]:
            raise ValueError("--with fits the matrices by likelihood itself; drop --optimize")
        if Settings(**{name: keywords[name] for name in ("barriers", "azimuth", "mesh")}).on_mesh:
            raise ValueError("co-kriging has no mesh; drop --with, or --barriers and the like")
        if columns or keywords["likelihood"] != "gaussian" or keywords["period"]:
            raise ValueError("co-kriging takes no limits, counts or directions; drop --with")
        if keywords["max_per_group"]:
            raise ValueError("co-kriging has no groups; drop --with, or --max-per-group")
        keywords = keywords | {"structures": keywords["kernel"]}
        for key in ["noise", *["trend"] * (not isinstance(keywords["trend"], str))]:
            keywords[key] = {y.columns[0]: keywords[key]}
        self._cokriging = fit_cokriging(keywords, X, y, covariates, notes, self._degrees_by_name)
        settings, posterior = self._cokriging.submodels[0]
        if coupled_variables(self._cokriging)[0]:  # the selection was of a model since replaced
            posterior = dataclasses.replace(posterior, selection=None)
        return FitState(settings.keywords, self._cokriging.data, [Submodel(settings, posterior)])

    def _keeps_lazy(self, keywords: dict[str, Any]) -> bool:
        return False

    def cross_validate(
        self, folds: Any = None, *, blocks: Any = None, seed: int | None = 0, lazy: bool = False
    ) -> pd.DataFrame:
        """Predict each reading from the rest, the secondary variables at its site included."""
        assert not lazy, "no command asks for that"
        return cross_validate_variables(
            self._state.data, self._posteriors, folds, blocks, seed, True
        )[0]

    def _map_validation(self) -> tuple[Any, str]:
        posteriors = [submodel.posterior for submodel in self._cokriging.submodels]
        return cross_validate_variables(self._state.data, posteriors, "auto", None, 0, False)[
            0
        ], WHOLE_SITES

    def _model_attrs(self) -> dict[str, Any]:
        names, structures = variables_of(self._state.data), fitted_structures(self._cokriging)
        return super()._model_attrs() | structure_attrs(names, structures)
