"""Segment, which says where an item stands in a video."""

from typing import Annotated

from msgspec import Meta, Struct

_Number = Annotated[int, Meta(ge=0)]


class Segment(Struct, frozen=True, kw_only=True, array_like=True, gc=False):
    """Found from manifests, or from URLs alone. The numbers are the same in every cell."""

    title: _Number
    """An opaque number."""
    rendition: _Number
    """An opaque number, which is the same in all titles that name the rendition alike."""
    position: _Number
    """It rises by one from each segment to the next. It may begin anywhere, mostly at 0 or 1."""
