"""Step 4: fit the model that the settings ask for, and label every voxel."""

from __future__ import annotations

import numpy as np

from mrseg.atlas.model import Atlas
from mrseg.errors import FitError, InputError
from mrseg.pipeline.prepare import Prepared
from mrseg.settings import Settings
from mrseg.threads import Workers
from mrseg.tissue.anatomy import locate_tissues
from mrseg.tissue.contrast import name_contrasts
from mrseg.tissue.fit import fit_tissues
from mrseg.tissue.labelled import Labelled
from mrseg.tissue.plain import fit_plain
from mrseg.tissue.plan import plan_model


def fit_model(prepared: Prepared, atlas: Atlas, settings: Settings, workers: Workers) -> Labelled:
    voxels, name = prepared.voxels, prepared.origin.name
    try:
        anatomy = locate_tissues(
            voxels, atlas, prepared.warp, prepared.misfit, skull=prepared.cavity is not None
        )
        contrasts = name_contrasts(anatomy.levels, settings.contrast)
        if settings.model == "plain":
            return fit_plain(voxels, contrasts, k=settings.k)
        for_priors = atlas if settings.atlas else None
        plan = plan_model(voxels, anatomy, contrasts, for_priors, workers, k=int(settings.k))
        return fit_tissues(
            voxels,
            plan,
            workers,
            bias=settings.bias,
            denoise=settings.denoise,
            smoothness=settings.smoothness,
        )
    except InputError as error:  # the models do not know which file their voxels came from
        raise InputError(f"Cannot segment {name}: {error}") from error
    except (FitError, np.linalg.LinAlgError) as error:
        raise FitError(
            f"Cannot segment {name}: the fit broke down, as it does when the intensities hold "
            "fewer classes than were asked for. Check that it is a scan and that any channels "
            "differ, or try a smaller -k."
        ) from error
