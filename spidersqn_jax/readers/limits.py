"""The limits on what a file may hold. Each is far above what people bring."""

MAX_FEATURES = 100_000_000  # in a LIBSVM file
MAX_COLUMNS = 1_000_000  # in a CSV file
MAX_LINE_BYTES = 32 * 2**20
MAX_BLANK_LINES = 2_000_000  # in a row; a spreadsheet has half as many rows
MAX_DENSE_BYTES = 64 * 2**30
# An archive may unpack to so many bytes or, if that is more, to so many times its own size.
MAX_UNPACKED_BYTES, MAX_PACKING = 512 * 2**20, 100


def check_dense_size(size: int) -> None:
    """Refuse a dense array of `size` bytes if that is over the limit."""
    if size > MAX_DENSE_BYTES:
        raise ValueError(
            f"dense features would take {size / 2**30:,.0f} GiB, and the limit is "
            f"{MAX_DENSE_BYTES // 2**30} GiB; keep them sparse, or use fewer rows"
        )


def check_unpacked_size(size: int, packed: int) -> None:
    """Refuse an archive of `packed` bytes that unpacks to `size` or more, if that is over it."""
    if size > max(MAX_UNPACKED_BYTES, MAX_PACKING * packed):
        raise ValueError(
            f"it unpacks to more than the limit, which is {MAX_UNPACKED_BYTES // 2**20} MiB or "
            f"{MAX_PACKING} times its own size if that is more; save it without compression"
        )
