"""ConIQA on LIVE: beside PSNR, with few ratings, and as a hologram's loss.

python benchmarks/coniqa.py live DATA/live/labels.csv OUT
python benchmarks/coniqa.py few DATA/live/labels.csv OUT
python benchmarks/coniqa.py holograms OUT/model.safetensors PHOTO...
"""

import sys
from pathlib import Path
from statistics import fmean

import torch
import torch.nn.functional as F
from common import hardware, print_table, report, unseen_agreement

from xrqa_torch import ConIQALoss
from xrqa_torch.functional import baseline, coniqa, holoqa
from xrqa_torch.media.reading import read_image
from xrqa_torch.media.writing import write_image
from xrqa_torch.simulation import AngularSpectrum, optimise_hologram, reconstruct
from xrqa_torch.simulation.optics import RGB_WAVELENGTHS
from xrqa_torch.training import train


def live(manifest: str, out: str) -> None:
    (run,) = train(["experiment=coniqa_cpu", f"data.manifest={manifest}", f"out={out}"], report=report)
    psnr = unseen_agreement(manifest, run["contents"]["test"], lambda *pair: baseline(*pair, "psnr"))
    print(
        f"{run['seconds'] / 60:.1f} minutes on {torch.get_num_threads()} threads; epoch {run['epoch']}; {run['data']}"
    )
    print_table(("", "SRCC"), [("ConIQA", f"{run['test']['srcc']:.3f}"), ("PSNR", f"{psnr:.3f}")])


def few(manifest: str, out: str) -> None:
    """Each seed draws its own 40 ratings, and both arms get those, the same first weights and the same steps."""
    common = ["experiment=coniqa_cpu", f"data.manifest={manifest}", "data.labelled=40", "seed=0,1,2", "resume=true"]
    common += ["data.repeats=40", "trainer.max_epochs=4"]
    rows = []
    for arm, batch in {"without": 0, "with": 16}.items():
        runs = train([*common, f"data.unlabelled_batch_size={batch}", f"out={out}/{arm}"], multirun=True, report=report)
        srcc = [run["test"]["srcc"] for run in runs]
        rows.append((f"{arm} consistency", *(f"{value:.3f}" for value in (*srcc, fmean(srcc)))))
    print_table(("Test SRCC", "Seed 0", "Seed 1", "Seed 2", "Mean"), rows)


def holograms(model: str, *photos: str) -> None:
    import pycvvdp

    judge = pycvvdp.cvvdp(display_name="standard_fhd", device=torch.device("cpu"), quiet=True)
    target = torch.stack([read_image(photo)[:, 128:384, 128:384] for photo in photos])
    optics, learned = AngularSpectrum(RGB_WAVELENGTHS, pupil=0.6), ConIQALoss(model)
    losses = {
        "MSE": F.mse_loss,
        "MSE + 0.01 ConIQA": lambda shown, wanted: F.mse_loss(shown, wanted) + 0.01 * learned(shown, wanted),
        "ConIQA alone": learned,
    }
    rows, pictures = [], [target]
    for name, loss in losses.items():
        shown = reconstruct(optimise_hologram(target, optics, loss, 150, bits=3), optics, target).clamp(0, 1)
        jod = torch.tensor(
            [float(judge.predict(*pair, dim_order="CHW")[0]) for pair in zip(shown, target, strict=True)]
        )
        scores = coniqa(shown, target, model), jod, holoqa(shown, target, display="standard_fhd", head="live-r2-v1")
        rows.append((name, *(f"{float(x.mean()):.2f}" for x in (*scores, baseline(shown, target, "psnr")))))
        pictures.append(shown)
    print_table(("Loss", "ConIQA", "ColorVideoVDP, JOD", "HoloQA", "PSNR, dB"), rows)
    write_image(Path(model).with_name("holograms.png"), torch.cat([torch.cat(list(x), 2) for x in pictures], 1))


if __name__ == "__main__":
    print(hardware())
    {"live": live, "few": few, "holograms": holograms}[sys.argv[1]](*sys.argv[2:])
