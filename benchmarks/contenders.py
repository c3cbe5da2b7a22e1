"""One timed run from two files to a score, in a process of its own. `speed.py` calls it.

    python benchmarks/contenders.py NAME THREADS DEVICE REFERENCE TEST...

Imports and one short warm-up are not timed. Opening, decoding and setting up are.
"""

import gc
import json
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import nullcontext, suppress
from functools import partial
from itertools import islice
from pathlib import Path

import av
from common import peak_megabytes

# The vision-model peers take seconds a frame, so they get the start of the clip.
SLOW_PEER_FRAMES = 16

Run = Callable[[str, str, bool], int]
"""Takes the two files and whether this is the warm-up, and returns the number of frames scored."""


def _decoded(path: str, warm_up: bool) -> Iterator[av.VideoFrame]:
    with av.open(path) as container:
        container.streams.video[0].thread_type = "AUTO"
        yield from islice(container.decode(video=0), 2 if warm_up else None)


def decoding(threads: int, device: str) -> Run:
    return lambda test, ref, warm_up: sum(1 for _ in zip(_decoded(test, warm_up), _decoded(ref, warm_up), strict=True))


def libvmaf(threads: int, device: str) -> Run:
    def feed(test: str, reference: str, warm_up: bool, log: Path) -> None:
        graph = av.filter.Graph()
        vmaf = graph.add("libvmaf", n_threads=str(threads), log_path=str(log), log_fmt="json")
        sink = graph.add("buffersink")
        vmaf.link_to(sink)
        sources = []
        for pad, path in enumerate((test, reference)):
            with av.open(path) as container:
                sources.append(graph.add_buffer(template=container.streams.video[0]))
            sources[pad].link_to(vmaf, 0, pad)
        graph.configure()
        for pair in zip(_decoded(test, warm_up), _decoded(reference, warm_up), strict=True):
            for source, frame in zip(sources, pair, strict=True):
                source.push(frame)
            with suppress(av.BlockingIOError):
                while True:
                    sink.pull()

    def run(test: str, reference: str, warm_up: bool) -> int:
        with tempfile.TemporaryDirectory() as folder:
            log = Path(folder, "vmaf.json")
            feed(test, reference, warm_up, log)
            gc.collect()  # The filter finishes, and writes its scores, when it is freed.
            return len(json.loads(log.read_text())["frames"])

    return run


def pyfvvdp(threads: int, device: str) -> Run:
    import pyfvvdp
    import torch

    torch.set_num_threads(threads)
    metric = pyfvvdp.fvvdp(display_name="standard_hmd", foveated=True, device=torch.device(device), quiet=True)

    def run(test: str, reference: str, warm_up: bool) -> int:
        frames = 2 if warm_up else SLOW_PEER_FRAMES
        source = pyfvvdp.fvvdp_video_source_file(test, reference, display_photometry="standard_hmd", frames=frames)
        with torch.no_grad():
            metric.predict_video_source(source)
        return source.get_video_size()[2]

    return run


def cvvdp(threads: int, device: str) -> Run:
    import pycvvdp
    import torch

    torch.set_num_threads(threads)
    metric = pycvvdp.cvvdp(display_name="standard_hmd", device=torch.device(device), quiet=True)

    def run(test: str, reference: str, warm_up: bool) -> int:
        frames = 2 if warm_up else SLOW_PEER_FRAMES
        source = pycvvdp.video_source_file(test, reference, display_photometry="standard_hmd", frames=frames)
        with torch.no_grad():
            metric.predict_video_source(source)
        return source.get_video_size()[2]

    return run


def vmaf_torch(threads: int, device: str) -> Run:
    import torch
    from vmaf_torch import VMAF

    torch.set_num_threads(threads)
    metric = VMAF(temporal_pooling=True).to(device)

    def run(test: str, reference: str, warm_up: bool) -> int:
        frames = (islice(_decoded(path, warm_up), SLOW_PEER_FRAMES // 2) for path in (reference, test))
        lumas = [torch.stack([torch.from_numpy(x.to_ndarray()[None, : x.height]) for x in clip]) for clip in frames]
        with torch.no_grad():
            float(metric(*(x.to(device).float() for x in lumas)))
        return len(lumas[0])

    return run


def xrqa(metric: str, engine: str, threads: int, device: str, features: bool = False, head: str | None = None) -> Run:
    import torch

    from xrqa_torch.functional import score_files

    torch.set_num_threads(threads)

    def stop(done: int, total: int | None) -> None:
        raise InterruptedError

    def run(test: str | list[str], reference: str, warm_up: bool) -> int:
        options = {"device": device, "engine": engine, "features": features, "progress": stop if warm_up else None}
        # After the first chunk, nothing may be compiled again.
        steady = engine == "compiled" and not warm_up
        with suppress(InterruptedError), torch.compiler.set_stance("fail_on_recompile") if steady else nullcontext():
            return score_files(test, reference, metric, head=head, **options)[0].frames
        return 0

    return run


CONTENDERS = {
    "holoqa": partial(xrqa, "holoqa", "auto"),
    "holoqa with features": partial(xrqa, "holoqa", "auto", features=True),
    "live-r2-v1": partial(xrqa, "holoqa", "auto", head="live-r2-v1"),
    "content": partial(xrqa, "holoqa", "auto", head="content"),
    "modules with features": partial(xrqa, "holoqa", "modules", features=True),
    "fovvideovdp": partial(xrqa, "fovvideovdp", "auto"),
    "modules": partial(xrqa, "holoqa", "modules"),
    "compiled": partial(xrqa, "holoqa", "compiled"),
    "libvmaf": libvmaf,
    "pyfvvdp": pyfvvdp,
    "cvvdp": cvvdp,
    "vmaf-torch": vmaf_torch,
    "decoding": decoding,
}


if __name__ == "__main__":
    name, threads, device, reference, *tests = sys.argv[1:]
    test = tests if len(tests) > 1 else tests[0]
    run = CONTENDERS[name](int(threads), device)
    run(test, reference, True)
    start = time.perf_counter()
    frames = run(test, reference, False)
    print(json.dumps({"fps": frames / (time.perf_counter() - start), "frames": frames, "megabytes": peak_megabytes()}))
