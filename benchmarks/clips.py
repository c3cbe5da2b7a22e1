"""The clips that speed is measured on: a second of the drawn figure, played back and forth."""

from functools import cache
from itertools import cycle, islice, product
from pathlib import Path

import av
import torch
import torch.nn.functional as F

from xrqa_torch.simulation import puppet_frames

SIZE = 1800, 1920
REFERENCE_CRF, TEST_CRFS = 14, (30, 22, 26, 34)
# Long clips repeat one of so many frames, since encoding them would take longer than scoring.
_PIECE = 150


@cache
def _drawn(width: int, height: int) -> list[av.VideoFrame]:
    frames = (F.interpolate(x[None], (height, width), mode="bilinear")[0] for x in puppet_frames(30, min(height, 1920)))
    pixels = [(255 * x).round().to(torch.uint8).permute(1, 2, 0).contiguous().numpy() for x in frames]
    return [av.VideoFrame.from_ndarray(x, format="rgb24") for x in pixels]


def _repeat(piece: Path, times: int, fps: int, path: Path) -> Path:
    with av.open(str(piece)) as source, av.open(str(path), "w") as container:
        stream = container.add_stream_from_template(source.streams.video[0])
        packets = [packet for packet in source.demux() if packet.size]
        length = round(_PIECE / fps / packets[0].time_base)
        for number, packet in product(range(times), packets):
            copy = av.Packet(bytes(packet))
            copy.pts, copy.dts, copy.duration = (
                packet.pts + number * length,
                packet.dts + number * length,
                packet.duration,
            )
            copy.time_base, copy.is_keyframe, copy.stream = packet.time_base, packet.is_keyframe, stream
            container.mux(copy)
    return path


def make_clip(folder: Path, crf: int, frames: int, fps: int = 30, bits: int = 8, size: tuple[int, int] = SIZE) -> Path:
    """H.264 in BT.709. A file that is there already is kept."""
    path = folder / f"{size[0]}x{size[1]}_{frames}_{fps}fps_{bits}bit_crf{crf}.mp4"
    if path.exists():
        return path
    if frames > _PIECE and frames % _PIECE == 0:
        return _repeat(make_clip(folder, crf, _PIECE, fps, bits, size), frames // _PIECE, fps, path)
    layout = "yuv420p" if bits == 8 else "yuv420p10le"
    drawn = [frame.reformat(format=layout, dst_colorspace=1, dst_color_range=1) for frame in _drawn(*size)]
    folder.mkdir(parents=True, exist_ok=True)
    with av.open(str(path.with_suffix(".part")), "w", "mp4") as container:
        stream = container.add_stream("libx264", fps, {"crf": str(crf), "preset": "veryfast"})
        stream.width, stream.height, stream.pix_fmt = *size, layout
        stream.codec_context.colorspace = stream.codec_context.color_range = 1
        for index, frame in enumerate(islice(cycle(drawn + drawn[::-1]), frames)):
            frame.pts = index
            container.mux(stream.encode(frame))
        container.mux(stream.encode(None))
    return path.with_suffix(".part").rename(path)


def make_set(folder: Path, frames: int, tests: int = 1, **form: object) -> list[Path]:
    """The reference, and then the tests."""
    return [make_clip(folder, crf, frames, **form) for crf in (REFERENCE_CRF, *TEST_CRFS[:tests])]
