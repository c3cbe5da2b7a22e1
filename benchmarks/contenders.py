"""One timed run from two files to a score, in a process of its own. `speed.py` calls it.

    python benchmarks/contenders.py NAME TEST REFERENCE THREADS DEVICE

Imports and one short warm-up are not timed. Opening, decoding and setting up are.
"""

import gc
import json
import re
import resource
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from itertools import islice
from pathlib import Path

import av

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


def xrqa(metric: str, threads: int, device: str) -> Run:
    import torch

    from xrqa_torch.functional import score_files

    torch.set_num_threads(threads)

    def stop(done: int, total: int | None) -> None:
        raise InterruptedError

    def run(test: str, reference: str, warm_up: bool) -> int:
        with suppress(InterruptedError):
            return score_files(test, reference, metric, device=device, progress=stop if warm_up else None)[0].frames
        return 0

    return run


CONTENDERS = {
    "holoqa": partial(xrqa, "holoqa"),
    "fovvideovdp": partial(xrqa, "fovvideovdp"),
    "libvmaf": libvmaf,
    "pyfvvdp": pyfvvdp,
    "decoding": decoding,
}


def peak_megabytes() -> float:
    status = Path("/proc/self/status")
    # On Linux, getrusage would start from the peak of the parent process.
    if status.exists():
        return int(re.findall(r"VmHWM:\s*(\d+)", status.read_text())[0]) * 1024 / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


if __name__ == "__main__":
    name, test, reference, threads, device = sys.argv[1:]
    run = CONTENDERS[name](int(threads), device)
    run(test, reference, True)
    start = time.perf_counter()
    frames = run(test, reference, False)
    print(json.dumps({"fps": frames / (time.perf_counter() - start), "frames": frames, "megabytes": peak_megabytes()}))
