"""The layers in `nn.Sequential`, `torch.func`, scikit-learn and Lightning."""

import sys
from dataclasses import replace

import numpy as np
import pytest
import torch
from torch import nn
from torch.testing import assert_close
from torch.utils.data import DataLoader

import torchrepol as tr
from tests.battery.records import CONFIG, FS, NAMES, records

LEADS = records()[0].leads
VECTOR_MARKERS = ["tcrt", "tmd_deg", "twr_pct", "t_pca_ratio_pct"]
# torch warns of its own internals in forward mode.
forward_mode = pytest.mark.filterwarnings(
    "ignore:`torch.jit.script` is deprecated", "ignore:There is a performance drop"
)


@pytest.fixture(scope="module")
def signal():
    """Eight strips, of which every second has a long QT."""
    strips = records()[0].signal[:, : 40 * FS].unflatten(1, (8, -1)).transpose(0, 1)
    batch = tr.ECGBatch.from_tensor(strips, fs=FS, leads=LEADS)
    return tr.transforms.StretchT(torch.tensor([0.0, 50.0] * 4))(batch).signal


def test_the_layer_standardizes_and_marks_what_is_missing(signal):
    layer = tr.nn.IndexLayer(["qt_ms", "tmr"], fs=FS, leads=LEADS)
    given = torch.cat([signal, 0 * signal[:1]])
    for part in given.split([1, 3, 5]):
        layer(part)
    output = layer.eval()(given)
    assert output[:8, 0].mean().abs() < 1e-4
    assert output[:8, 0].std(correction=0).item() == pytest.approx(1, abs=1e-4)
    assert output[:, 2:].tolist() == [[0, 1]] * 8 + [[1, 1]]
    assert (output[8, 0], output[:, 1].any()) == (0, False)

    loaded = tr.nn.IndexLayer(["qt_ms", "tmr"], fs=FS, leads=LEADS).eval()
    loaded.load_state_dict(layer.state_dict())
    assert_close(loaded(given[:1]), output[:1], atol=1e-4, rtol=0)


def test_the_layer_trains_within_a_sequential(signal, device):
    layer = tr.nn.IndexLayer(["qt_ms", "hr_bpm"], fs=FS, leads=LEADS)
    model = nn.Sequential(nn.Conv1d(12, 12, 1), layer, nn.Linear(layer.out_features, 1)).to(device)
    nn.init.dirac_(model[0].weight)
    sum(model(part.to(device)).square().sum() for part in signal[:4].split(2)).backward()
    assert all(x.grad.isfinite().all() and x.grad.any() for x in model.parameters())


def test_the_heart_rate_and_the_leads_values_are_those_of_the_tables():
    batch = tr.ECGBatch.from_records(records()[:2], stop=10 * FS)
    columns = ["qt_ms", "tpe_ms", "t_amp_uv", "t_area_mv_ms", "st_uv"]
    features = tr.nn.IndexFeatures(["hr_bpm", "st_uv@V9", *(f"{x}@avf" for x in columns)])(batch)
    whole = tr.measure(tr.prepare(batch))
    assert_close(features["hr_bpm"], whole.values["hr_bpm"].float())
    cells = whole.tables["leads"].cells
    rows = [name == "aVF" for name in cells.texts["lead"]]
    for name in columns:
        assert_close(features[f"{name}@avf"], cells.values[name][rows].float())
    assert features.reasons[0] == {"st_uv@V9": "there is no lead V9"}
    with pytest.raises(tr.UsageError, match=r"one of the features hr_bpm.* got 'qt'"):
        features["qt"]


def test_the_median_beat_is_the_one_that_gives_qt(signal):
    given = torch.stack([signal[0], 0 * signal[0]]).requires_grad_()
    batch = tr.ECGBatch.from_tensor(given, fs=FS, leads=LEADS)
    median = tr.nn.MedianBeat()(batch)
    qt_ms = 1000 * (median.marks.t_end_s - median.marks.qrs_on_s)
    assert_close(qt_ms.float(), tr.nn.IndexFeatures(["qt_ms"])(batch)["qt_ms"], equal_nan=True)
    assert median.valid.all(-1).tolist() == [True, False]
    assert [bool(why) for why in median.reasons] == [False, True]
    (grad,) = torch.autograd.grad(
        tr.nn.WarpLoss()(median.signal, 2 * median.signal.detach()), given
    )
    assert grad.flatten(1).any(1).tolist() == [True, False]


def along_a_direction(names, stop=None):
    """The features as a function of the size of one smooth change."""
    batch = tr.ECGBatch.from_records(records()[:1], stop=stop).to(torch.float64)
    noise = torch.randn(batch.signal.shape, generator=torch.Generator().manual_seed(0))
    direction = tr.ops.butterworth(noise.double(), fs=FS, high_hz=30)
    layer, beats = tr.nn.IndexFeatures(names, CONFIG), tr.nn.FindBeats(CONFIG)(batch)

    def values(step):
        return layer(batch.with_signal(batch.signal + step * direction), beats).values[0]

    return lambda step: values(step).nan_to_num(0), torch.zeros((), dtype=torch.float64)


@forward_mode
def test_forward_mode_gives_every_features_slope():
    values, zero = along_a_direction([*NAMES, "st_uv@V2", "qt_ms@II", "hr_bpm"])
    difference = (values(zero + 1e-6) - values(zero - 1e-6)) / 2e-6
    assert_close(torch.func.jvp(values, (zero,), (zero + 1,))[1], difference, rtol=1e-3, atol=1e-4)


@forward_mode
def test_torch_func_gives_first_and_second_derivatives_of_the_vector_markers():
    values, zero = along_a_direction([*VECTOR_MARKERS, "qt_ms", "t_amp_uv@V2"], stop=6 * FS)
    slopes = torch.func.jacrev(values)
    assert_close(
        slopes(zero), (values(zero + 1e-7) - values(zero - 1e-7)) / 2e-7, rtol=1e-4, atol=0
    )
    assert_close(torch.func.grad(lambda step: values(step).sum())(zero), slopes(zero).sum())
    curvature = (slopes(zero + 1e-8) - slopes(zero - 1e-8)) / 2e-8
    for second in (torch.func.jacrev(slopes), torch.func.jacfwd(slopes)):
        assert_close(second(zero), curvature, rtol=1e-3, atol=0)
    with pytest.raises(tr.UsageError, match="forward mode cannot be applied twice"):
        torch.func.jacfwd(torch.func.jacfwd(values))(zero)


@forward_mode
@pytest.mark.parametrize("op", [tr.ops.symmetric_eigen, tr.ops.nearest_rotation])
def test_forward_mode_of_the_decompositions(op):
    matrix = torch.randn(2, 3, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    assert torch.autograd.gradcheck(op, matrix.requires_grad_(), check_forward_ad=True)
    assert torch.autograd.gradgradcheck(op, matrix, check_fwd_over_rev=True)


def test_the_transformer_works_in_a_cross_validated_pipeline(signal):
    pytest.importorskip("sklearn", reason="scikit-learn is an extra")
    from sklearn import impute, linear_model, model_selection, pipeline, preprocessing

    indices = tr.sklearn.IndexTransformer(["qt_ms", "tpe_ms"], fs=FS, leads=LEADS)
    steps = impute.SimpleImputer(), preprocessing.StandardScaler()
    model = pipeline.make_pipeline(indices, *steps, linear_model.LogisticRegression())
    x, y = signal.numpy(), np.arange(8) % 2
    assert model_selection.cross_val_score(model, x, y, cv=2, scoring="roc_auc").min() == 1
    assert model.fit(x, y)[:-1].get_feature_names_out().tolist() == ["qt_ms", "tpe_ms"]

    table = indices.set_output(transform="pandas").transform([x[0], x[1, :, :1100], 0 * x[0]])
    assert table.notna().all(axis=1).tolist() == [True, True, False]
    with pytest.raises(tr.UsageError, match=r"X: expected \(record, lead, time\)"):
        indices.transform(x[0])


def test_without_scikit_learn_the_error_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "sklearn.base", None)
    monkeypatch.delitem(sys.modules, "torchrepol.sklearn", raising=False)
    monkeypatch.delitem(vars(tr), "sklearn", raising=False)
    with pytest.raises(ImportError, match=r'pip install "\.\[sklearn\]"'):
        _ = tr.sklearn


@pytest.fixture(scope="module")
def examples(signal):
    batch = tr.ECGBatch.from_records(
        [tr.Record.from_array(signal[0], fs=FS, leads=LEADS, name="a")]
    )
    return tr.nn.Examples(batch, torch.tensor([1]), tr.nn.FindBeats()(batch), torch.ones(1, 1))


def test_replacing_casting_and_pinning_keep_beats_and_names(examples):
    changed = replace(examples, batch=replace(examples.batch, fs=FS), labels=None)
    cast = changed.pin_memory().to(torch.float16, non_blocking=True)
    assert cast.batch.signal.dtype == cast.targets.dtype == torch.float16
    assert_close(cast.beats.r_s, examples.beats.r_s, rtol=0, atol=0, equal_nan=True)
    assert cast.batch.info[0].name == "a"


@pytest.mark.filterwarnings("ignore")
def test_lightning_casts_the_signal_and_not_the_beats(examples):
    lightning = pytest.importorskip("lightning.pytorch", reason="Lightning is optional")
    seen = []

    class Net(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.layer = tr.nn.IndexFeatures(["qt_ms"], front_end=tr.nn.BandPass(high_hz=30))

        def training_step(self, given, _):
            seen.append((given, found := self.layer(given.batch, given.beats)))
            return found.values.mean()

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), 1e-4)

    trainer = lightning.Trainer(
        max_steps=1, accelerator="cpu", precision="bf16-true", barebones=True
    )
    trainer.fit(Net(), DataLoader([examples], collate_fn=tr.nn.collate))
    [(given, found)] = seen
    assert given.batch.signal.dtype == torch.bfloat16
    assert_close(given.beats.r_s, examples.beats.r_s, rtol=0, atol=0, equal_nan=True)
    assert (found.valid.all(), given.batch.info[0].name) == (True, "a")
