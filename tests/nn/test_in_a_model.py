"""The layers inside a user's model: from a tensor, under autocast, compiled, and distributed."""

import sys

import numpy as np
import pytest
import torch
from torch import distributed, nn
from torch.testing import assert_close

import torchrepol as tr
from tests.battery.records import FS, records

LEADS = records()[0].leads


def samples(seconds=10):
    return torch.stack([record.read(stop=seconds * FS) for record in records()[:2]])


class Model(nn.Module):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.mix, self.band = nn.Linear(12, 12, bias=False), tr.nn.BandPass()
        nn.init.eye_(self.mix.weight)
        self.features, self.head = tr.nn.IndexFeatures(["qt_ms", "t_amp_uv"]), nn.Linear(2, 1)

    def forward(self, x):
        batch = tr.ECGBatch.from_tensor(self.mix(x.mT).mT, fs=FS, leads=LEADS)
        return self.head(self.features(self.band(batch)).values / 400)


def step(model, x):
    model.zero_grad()
    output = model(x)
    output.sum().backward()
    return output, [parameter.grad.clone() for parameter in model.parameters()]


def test_a_tensor_keeps_its_gradient_units_and_lengths():
    x = (1000 * samples()).requires_grad_()
    batch = tr.ECGBatch.from_tensor(x, fs=FS, leads=LEADS, lengths=[10 * FS, 8 * FS], units="uV")
    layer = tr.nn.IndexFeatures(["t_amp_uv"])
    features = layer(batch)
    alone = layer(tr.ECGBatch.from_records(records()[1:2], stop=8 * FS))
    assert_close(features.values[1], alone.values[0], rtol=1e-3, atol=0)
    features.values.sum().backward()
    assert x.grad[0, :, 8 * FS :].any()
    assert not x.grad[1, :, 8 * FS :].any()


def test_counts_are_scaled_as_stated():
    counts = np.arange(40, dtype=np.int16).reshape(1, 2, 20)[..., ::-1]
    batch = tr.ECGBatch.from_tensor(counts, fs=FS, leads=["I", "II"], units=0.005)
    np.testing.assert_allclose(batch.signal, counts * 0.005, rtol=1e-6)


def test_a_batch_is_indexed_pinned_and_moved(device):
    batch = tr.ECGBatch.from_records(records()[:2]).pin_memory().to(device, non_blocking=True)
    for index in (1, -1, slice(1, None), [1], torch.tensor([False, True])):
        assert batch[index].signal.equal(batch.signal[1:])
        assert (batch[index].info, batch[index].lengths) == (batch.info[1:], batch.lengths[1:])
    assert len(list(batch)) == 2


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: tr.ECGBatch.from_tensor(x.short(), fs=FS, leads=LEADS), "integers.*units="),
        (lambda x: tr.Record.from_array(x[0].short(), fs=FS, leads=LEADS), "integers.*units="),
        (lambda x: tr.ECGBatch.from_tensor(x.mT, fs=FS, leads=LEADS), "12 leads, time.*swapaxes"),
        (lambda x: tr.ECGBatch.from_tensor("a.npy", fs=FS, leads=LEADS), "real numbers, got str"),
        (lambda x: tr.ECGBatch.from_tensor(x, fs="500", leads=LEADS), "fs: expected"),
        (lambda x: tr.ECGBatch.from_tensor(x, fs=FS, leads=12), "leads: expected a list"),
        (lambda x: tr.ECGBatch.from_tensor(x, fs=FS, leads=LEADS, units="cm"), "units: expected"),
        (lambda x: tr.ECGBatch.from_tensor(x, fs=FS, leads=LEADS, lengths=[9, 1e9]), "lengths"),
        (lambda x: tr.ECGBatch(x.numpy(), torch.ones(2), FS, LEADS), "got ndarray.*from_tensor"),
        (lambda x: tr.ECGBatch(x, [9, 9], FS, LEADS), "lengths: expected a tensor, got list"),
        (lambda x: tr.prepare(x.numpy()), "list of Records, got ndarray"),
        (lambda x: tr.prepare("record.hea"), "got str; see tr.read"),
        (lambda x: tr.prepare(["record.hea"]), "a list with str"),
        (lambda x: tr.prepare(records()[0], {"indices": []}), "config: expected.*got dict"),
        (lambda x: tr.measure(tr.ECGBatch.from_records(records()[:1])), "tr.prepare returns"),
        (lambda x: tr.nn.Delineate()(x), "expected an ECGBatch, got Tensor"),
    ],
)
def test_a_wrong_call_says_what_was_expected(call, message):
    with pytest.raises(tr.UsageError, match=message):
        call(samples(1))


def test_one_record_and_a_configs_name_are_understood():
    record = tr.Record.from_array(samples()[0], fs=FS, leads=LEADS)
    by_name, config = tr.measure(tr.prepare(record, "aune"), "aune"), tr.load_config("aune")
    assert_close(
        by_name.values, tr.measure(tr.prepare([record], config), config).values, equal_nan=True
    )
    assert "qt_ms" not in by_name.values


def test_autocast_changes_no_value(device):
    batch = tr.ECGBatch.from_tensor(samples().to(device), fs=FS, leads=LEADS)
    expected, table = tr.measure(tr.prepare(batch)).values, tr.analyze(batch, progress=False)
    with torch.autocast(device.type):
        assert_close(tr.measure(tr.prepare(batch)).values, expected, equal_nan=True)
        assert tr.analyze(batch, progress=False).equals(table)


def test_a_front_ends_half_precision_is_taken():
    model = Model()
    with torch.autocast("cpu", torch.bfloat16):
        output, grads = step(model, samples())
        halved = tr.ECGBatch.from_records(records()[:1]).to(torch.float16)
        assert model.features(halved).values.dtype == torch.float32
    assert_close(output.float(), model(samples()), atol=0.02, rtol=0)
    assert all(grad.isfinite().all() and grad.any() for grad in grads)


@pytest.mark.filterwarnings("ignore")
def test_a_compiled_model_is_traced_once_and_gives_the_same():
    graphs = []

    def backend(graph, inputs):
        graphs.append(graph)
        return graph

    model = Model()
    compiled = torch.compile(model, backend=backend)
    assert_close(step(compiled, samples()), step(model, samples()))
    first = len(graphs)
    assert_close(step(compiled, samples().flip(0) * 1.5), step(model, samples().flip(0) * 1.5))
    assert len(graphs) == first <= 4


def _one_of_two(rank, folder):
    torch.set_num_threads(1)
    distributed.init_process_group("gloo", f"file://{folder}/store", world_size=2, rank=rank)
    model = nn.parallel.DistributedDataParallel(Model())
    # In the first step one process has no value at all, and must still take part.
    model(samples()[rank, None] * rank).nansum().backward()
    torch.save(step(model, samples()[rank, None])[1], folder / f"{rank}.pt")
    distributed.destroy_process_group()


@pytest.mark.skipif(not distributed.is_available(), reason="this torch cannot run distributed")
@pytest.mark.filterwarnings("ignore:.*fork.*deadlocks")
def test_two_processes_average_their_gradients(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    # Forking saves two imports of torch, but autograd cannot be forked once it has used a GPU.
    method = "fork" if sys.platform == "linux" and not torch.cuda.is_available() else "spawn"
    torch.multiprocessing.start_processes(_one_of_two, (tmp_path,), nprocs=2, start_method=method)
    expected = [grad / 2 for grad in step(Model(), samples())[1]]
    for rank in range(2):
        assert_close(torch.load(tmp_path / f"{rank}.pt"), expected, rtol=0.02, atol=1e-3)
