"""Streamed video reading through PyAV: in order, upright, and loud about damage."""

from collections.abc import Generator, Iterator
from contextlib import suppress
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import av
import numpy as np
import torch
from av.container import InputContainer
from av.stream import Disposition

from xrqa_torch.errors import InputError, warn
from xrqa_torch.media.clip import Clip, check_pixel_count
from xrqa_torch.media.frame import Frame
from xrqa_torch.media.options import ReadOptions
from xrqa_torch.media.planes import PlaneReader

# FFmpeg would also play text as ANSI art, and follow playlists to other files and to URLs.
_CONTAINERS = (
    "mov,matroska,avi,mpegts,mpeg,mpegvideo,flv,asf,ogg,mxf,nut,ivf,yuv4mpegpipe,h264,hevc,obu,av1,m4v,gif,apng,"
    "png_pipe,tiff_pipe"
)
# Code points of ITU-T H.273.
_TRANSFER_TAGS = {0: None, 2: None, 16: "pq", 18: "hlg"}
_BT2020_PRIMARIES = 9
_MOST_THREADS = 8
_STEADY_SHARE, _PACKETS_FOR_A_RATE = 0.9, 300
_ALPHA_DECODERS = {"vp8": "libvpx", "vp9": "libvpx-vp9"}

Raw = dict[str, str] | None
"""The demuxer's options, for video without a header."""


def open_container(path: Path, raw: Raw = None) -> InputContainer:
    """Open one local file, and nothing that it might point to."""
    options = {"protocol_whitelist": "file", "format_whitelist": _CONTAINERS}
    options |= raw | {"format_whitelist": "rawvideo"} if raw else {}
    try:
        return av.open(
            f"file:{path.absolute()}",
            "r",
            "rawvideo" if raw else None,
            container_options=options,
            metadata_errors="replace",
        )
    except PermissionError:
        raise InputError(f"{path}: permission denied") from None
    except av.FFmpegError:
        raise InputError(f"{path}: not a video or image that can be read, or cut off before its index") from None


def _declared_end(container: InputContainer, stream: av.VideoStream) -> float | None:
    """When the header says that the video ends, in seconds."""
    if container.format.name.startswith("matroska"):
        if (tag := stream.metadata.get("DURATION", "")).count(":") == 2:
            hours, minutes, seconds = map(float, tag.split(":"))
            return 3600 * hours + 60 * minutes + seconds
        return container.duration / av.time_base if container.duration and len(container.streams) == 1 else None
    if container.format.name == "avi" and stream.time_base:
        return float(stream.frames * stream.time_base)
    if container.format.name.startswith("mov") and stream.duration and stream.time_base:
        return float(((stream.start_time or 0) + stream.duration) * stream.time_base)
    return None


def _decoder(stream: av.VideoStream) -> av.VideoCodecContext:
    """FFmpeg's own VP8 and VP9 decoders drop WebM's alpha channel."""
    with_alpha = {key.lower(): value for key, value in stream.metadata.items()}.get("alpha_mode") == "1"
    name = _ALPHA_DECODERS.get(stream.codec_context.name) if with_alpha else None
    decoder = stream.codec_context if name is None else av.CodecContext.create(name, "r")
    assert isinstance(decoder, av.VideoCodecContext)
    # Each thread holds frames of its own, and FFmpeg would start one more than there are cores.
    decoder.thread_type, decoder.thread_count = "AUTO", min(torch.get_num_threads(), _MOST_THREADS)
    # Left alone, decoders paint over damage, and the paint would be scored.
    decoder.options = {"err_detect": "crccheck+explode"}
    return decoder


def _decode(path: Path, container: InputContainer, stream: av.VideoStream, fps: float) -> Iterator[av.VideoFrame]:
    decoder, count, data_end, time_end = _decoder(stream), 0, 0, 0.0
    try:
        for packet in container.demux(stream):
            if packet.is_corrupt:
                raise InputError(f"{path}: truncated or damaged after {count} frames")
            if packet.size:
                data_end = (packet.pos or 0) + packet.size
                start = packet.pts if packet.pts is not None else packet.dts
                if start is not None:
                    time_end = max(time_end, float((start + (packet.duration or 0)) * packet.time_base))
            for frame in decoder.decode(packet):
                if frame.is_corrupt:
                    raise InputError(f"{path}: frame {count} is damaged")
                if container.format.name == "avi":
                    frame.pts = None  # AVI has no presentation times, and FFmpeg's guesses are out of order.
                count += 1
                yield frame
    except av.FFmpegError as error:
        raise InputError(f"{path}: truncated or damaged after {count} frames ({error.strerror})") from None
    declared = _declared_end(container, stream)
    # Headers round, and some leave out the last frame's duration.
    if declared is not None and time_end < declared - 1.5 / fps:
        raise InputError(f"{path}: truncated: it ends at {time_end:.2f} s of the {declared:.2f} s that it declares")
    if container.format.name == "yuv4mpegpipe" and data_end < path.stat().st_size:
        raise InputError(f"{path}: truncated within frame {count}")


def _video_stream(path: Path, container: InputContainer) -> av.VideoStream:
    """The first that is no cover art."""
    videos = [stream for stream in container.streams.video if not stream.disposition & Disposition.attached_pic]
    if not videos:
        raise InputError(f"{path}: holds no video stream")
    return videos[0]


def _count_frames(path: Path, raw: Raw) -> int:
    """By its packets, since headers lie. Damage is left for the decoder to name."""
    count = 0
    with open_container(path, raw) as container, suppress(av.FFmpegError):
        for packet in container.demux(_video_stream(path, container)):
            count += packet.size > 0 and not packet.is_discard
    return max(count, 1)


def _rate(path: Path, raw: Raw, stream: av.VideoStream) -> tuple[float, bool]:
    """Frames per second, and whether that varies. FFmpeg's guess is then the grid of the timestamps, however fine."""
    guess, mean = float(stream.guessed_rate or stream.average_rate or 0), float(stream.average_rate or 0)
    if not 0 < mean < _STEADY_SHARE * guess:
        return guess, False
    with open_container(path, raw) as container, suppress(av.FFmpegError):
        packets = islice(container.demux(_video_stream(path, container)), _PACKETS_FOR_A_RATE)
        steps = np.diff(sorted(float(x.pts * x.time_base) for x in packets if x.pts is not None)) * guess
        if len(steps):
            return guess / max(1, round(float(np.median(steps)))), bool(np.ptp(steps) > 0.5)
    return guess, False


def _frames(path: Path, options: ReadOptions, raw: Raw, facts: dict[str, Any]) -> Generator[Frame, None, None]:
    """The first item is the first frame once more, given as soon as `facts` has been filled in."""
    with open_container(path, raw) as container:
        stream = _video_stream(path, container)
        if stream.codec_context is None:
            raise InputError(f"{path}: there is no decoder for its video stream")
        check_pixel_count(path, stream.width, stream.height)
        fps, varies = _rate(path, raw, stream)
        decoded = _decode(path, container, stream, fps or 1)
        opening = list(islice(decoded, 2))
        if not opening:
            raise InputError(f"{path}: holds no frames")
        if len(opening) > 1 and not fps:
            raise InputError(f"{path}: declares no frame rate")
        read = PlaneReader(path, opening[0], options)
        if opening[0].color_primaries == _BT2020_PRIMARIES:
            warn(f"{path}: has BT.2020 primaries, but luminance and colour are weighed as for BT.709")
        facts.update(
            fps=fps if len(opening) > 1 else None,
            expected_frames=stream.frames or round((_declared_end(container, stream) or 0) * fps) or None,
            transfer=_TRANSFER_TAGS.get(opening[0].color_trc, "sdr"),
            details={"codec": stream.codec_context.codec.canonical_name}
            | read.details
            | ({"variable_rate": True} if varies else {}),
        )
        first = read(opening[0])
        if (
            raw
            and first.planes[0].dtype.kind == "u"
            and int(first.planes[0][:, : first.width].max()) >> read.details["bits"]
        ):
            raise InputError(
                f"{path}: has values beyond {read.details['bits']} bits, so it is not {raw['pixel_format']}"
            )
        yield first
        del first
        while opening:
            yield read(opening.pop(0))
        yield from map(read, decoded)


def open_video(path: Path, options: ReadOptions, raw: Raw = None) -> Clip:
    facts: dict[str, Any] = {}
    # Once started, the generator closes the file however it ends.
    frames = _frames(path, options, raw, facts)
    first = next(frames)
    return Clip(
        path=path,
        width=first.width,
        height=first.height,
        frames=frames,
        count=partial(_count_frames, path, raw),
        **facts,
    )
