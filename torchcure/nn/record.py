"""What a head knows besides φ, as a tensor that survives whatever is done to checkpoints.

Checkpoints get cast to half precision, averaged and overwritten in place. A horizon held as a float
would be rounded, which can put a zero tail's last event past it, and integers would be truncated.
So the record is a JSON text with a checksum, held as hexadecimal digits in a floating tensor. Every
dtype holds 0 to 15 exactly, rounding undoes the error of averaging equal records, and the checksum
refuses a blend of different ones.
"""

import json
import zlib
from dataclasses import asdict, dataclass
from typing import Any

import torch
from torch import Tensor

from torchcure._settings import check_count, check_number
from torchcure.model.baselines import Baseline, Clock, baseline_for
from torchcure.model.baselines.splines import check_clock, check_cuts, most_cuts
from torchcure.model.spec import MAX_KNOTS, Spec

STATE_FORMAT = 4

# Room for the longest text, so that the tensor's shape depends on no number that the data choose.
_TEXT_BYTES, _CUT_BYTES, _CHECKSUM_BYTES = 896, 26, 4
_MOST_DIGITS = 2 * (_CHECKSUM_BYTES + _TEXT_BYTES + _CUT_BYTES * MAX_KNOTS)


@dataclass(frozen=True)
class Record:
    """A head's horizon and specification.

    Attributes:
        cuts: The knots of a piecewise baseline or of steps, as shares of the way to T.
        last_event: The last event time of the outcomes that chose the horizon, if any did.
    """

    horizon: float
    spec: Spec
    cuts: tuple[float, ...] | None = None
    last_event: float | None = None
    clock: Clock | None = None

    def text(self) -> str:
        return json.dumps({"format": STATE_FORMAT, **asdict(self)}, separators=(",", ":"))

    def baseline(self, like: Tensor) -> Baseline:
        return baseline_for(self.horizon, self.spec, like, self.cuts, self.clock)

    def digits(self) -> Tensor:
        """The checksum and the padded text, as float32 on the CPU."""
        cuts = most_cuts(self.spec)
        text = self.text().encode().ljust(_TEXT_BYTES + _CUT_BYTES * cuts)
        octets = torch.frombuffer(bytearray(_checksum(text) + text), dtype=torch.uint8)
        return torch.stack([octets // 16, octets % 16], 1).flatten().float()


def from_digits(digits: Tensor) -> Record:
    octets = _octets(digits, 16)
    text = octets[_CHECKSUM_BYTES:]
    if octets[:_CHECKSUM_BYTES] != _checksum(text) or not text:
        raise _damaged("its checksum is wrong")
    return from_text(text)


def from_format_1(state: Tensor) -> Record:
    """Format 1 held the text's bytes as they are, under `_extra_state`."""
    return from_text(_octets(state, 256))


def from_text(text: str | bytes) -> Record:
    try:
        saved = json.loads(text)
        version = check_count("format", saved["format"], 1)
        if version <= STATE_FORMAT:
            return _checked(saved)
    except (ValueError, TypeError, KeyError, OverflowError, RecursionError) as error:
        raise _damaged(f"{type(error).__name__}: {error!s:.200}") from None
    raise ValueError(
        f"This state_dict has format {version}, and this torchcure reads formats up to "
        f"{STATE_FORMAT}. Upgrade torchcure."
    )


def _checked(saved: dict[str, Any]) -> Record:
    spec, cuts, last = Spec(**saved["spec"]), saved["cuts"], saved.get("last_event")
    if "tail" not in saved["spec"]:
        raise KeyError("tail")  # Its default has changed.
    if cuts is not None:
        cuts = tuple(check_number("a cut", cut) for cut in cuts)
        check_cuts(spec, cuts)
    last = None if last is None else check_number("last_event", last)
    horizon, clock = check_number("horizon", saved["horizon"], 0), saved.get("clock")
    return Record(horizon, spec, cuts, last, clock and check_clock(horizon, *clock))


def _octets(digits: Tensor, base: int) -> bytes:
    if not isinstance(digits, Tensor) or digits.ndim != 1 or len(digits) > _MOST_DIGITS:
        raise _damaged("it has the wrong shape")
    values = digits.detach().cpu().float().round()
    if not ((values >= 0) & (values < base)).all() or (base == 16 and len(values) % 2):
        raise _damaged("it holds other things than digits")
    return bytes((16 * values[::2] + values[1::2] if base == 16 else values).long().tolist())


def _checksum(text: bytes) -> bytes:
    return zlib.crc32(text).to_bytes(_CHECKSUM_BYTES, "big")


def _damaged(reason: str) -> ValueError:
    return ValueError(
        f"The head's record of its horizon and Spec is damaged ({reason}). Only heads with the "
        "same horizon and Spec can be averaged. If a loader left the record blank, pass the "
        "checkpoint to load_state_dict, or put in a new head from CureHead.from_outcomes."
    )
