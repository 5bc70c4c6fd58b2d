"""Sizes far above real use, beyond which input is refused rather than allowed to fill memory."""

MAX_IMAGE_SIDE_PX = 8192
MAX_IMAGE_FILE_BYTES = 512 * 2**20
MAX_OBSERVATIONS_PER_FRAME = 20_000
MAX_ZIP_EXPANSION = 200  # unpacked size over packed size, of each large member
