"""Choosing default features that a cohort's records can give."""

import logging

import torch

from torchrepol.nn import ECGDataset, IndexFeatures, collate
from torchrepol.training.settings import SPECTRAL_FEATURES, Training

log = logging.getLogger("torchrepol")

# These need only a median beat, which even a 10 s record with AF or ectopic beats has.
_OTHERS = (
    *("hr_bpm", "qtcf_ms", "tpe_ms", "qrs_ms", "t_rms_uv", "t_amp_uv"),
    *("qrst_angle_deg", "t_pca_ratio_pct"),
)
# A feature is kept if it is available in this fraction of the records that have the commonest one.
_LEAST_SHARE = 0.85
# This many records estimate a proportion to within about 3 %.
_MOST_RECORDS, _AT_ONCE = 200, 25


def with_chosen_features(settings: Training, dataset: ECGDataset) -> Training:
    """Keep the default features if most records have them. The labels are not looked at."""
    if not settings.choose_features or settings.features != SPECTRAL_FEATURES:
        return settings
    names = (*SPECTRAL_FEATURES, *_OTHERS)
    shares = dict(zip(names, _shares(names, dataset, settings.analysis), strict=True))
    kept = tuple(name for name in names if shares[name] >= _LEAST_SHARE * max(shares.values()))
    if set(kept) >= set(SPECTRAL_FEATURES):
        return settings
    rarest = min(SPECTRAL_FEATURES, key=shares.__getitem__)
    log.info(
        "only %.0f %% of the records give %s, so the features are %s; --set features=[...] names "
        "others",
        *(100 * shares[rarest], rarest, ", ".join(kept)),
    )
    return settings.model_copy(update={"features": kept})


@torch.no_grad()
def _shares(names: tuple[str, ...], dataset: ECGDataset, analysis: str) -> list[float]:
    layer = IndexFeatures(names, analysis or None)
    spread = torch.linspace(0, len(dataset) - 1, min(len(dataset), _MOST_RECORDS)).round().long()
    parts = (collate([dataset[row] for row in rows.tolist()]) for rows in spread.split(_AT_ONCE))
    return torch.cat([layer(x.batch, x.beats).valid for x in parts]).double().mean(0).tolist()
