"""A small PyTorch network through `batch=`, beside the DataLoader loop that a user would write."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.inputs import photograph
from benchmarks.measuring import in_turn, report
from tests.support.pictures import save

_COMMON = """
import sys, numpy, pathlib
from PIL import Image
def network(seed=0):
    import torch
    torch.manual_seed(seed)
    widths, nn = (3, 32, 64, 128, 128), torch.nn
    layers = [one for a, b in zip(widths, widths[1:]) for one in (nn.Conv2d(a, b, 3, 2, 1), nn.ReLU())]
    return nn.Sequential(*layers, nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(128, 1)).eval()
def tensor(image):
    import torch
    return torch.from_numpy(numpy.array(image.resize((224, 224), Image.BILINEAR))).permute(2, 0, 1) / 255
"""
_OURS = """
import iqa_dask
@iqa_dask.metric(batch=32, setup=network, version=1)
def small(images, state):
    import torch
    with torch.no_grad():
        return state(torch.stack([tensor(Image.fromarray(image)) for image in images]))
numpy.save(sys.argv[2], iqa_dask.score(sys.argv[1], metrics=[small], workers=2).small.values)
"""
_THEIRS = """
import torch
torch.set_num_threads(2)
files = sorted(pathlib.Path(sys.argv[1]).iterdir())
class Images(torch.utils.data.Dataset):
    def __len__(self): return len(files)
    def __getitem__(self, index): return tensor(Image.open(files[index]).convert("RGB"))
model = network()
with torch.no_grad():
    scores = [model(batch) for batch in torch.utils.data.DataLoader(Images(), batch_size=32, num_workers=2)]
numpy.save(sys.argv[2], torch.cat(scores).numpy().ravel())
"""


def beside_a_data_loader():
    with tempfile.TemporaryDirectory() as scratch:
        for number in range(100):
            file = save(Path(scratch, f"images/{number:03}-00.jpg"), photograph(768, 512, number), quality=90)
            for twin in range(1, 10):
                file.with_name(f"{number:03}-{twin:02}.jpg").write_bytes(file.read_bytes())
        outputs = [Path(scratch, f"{name}.npy") for name in ("ours", "theirs")]

        def run(script, output):
            return lambda: subprocess.run([sys.executable, "-c", _COMMON + script, file.parent, output], check=True)

        ours, theirs = in_turn(*map(run, (_OURS, _THEIRS), outputs), rounds=1, warm=False)
        difference = np.abs(np.subtract(*map(np.load, outputs))).max()
    report(
        "1,000 JPEGs through a small network: over a DataLoader's time", ours / theirs, at_most=1, times=(ours, theirs)
    )
    report("  the largest difference of the scores", difference, at_most=1e-5)
