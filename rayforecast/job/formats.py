"""`data.format`: what settles a file that could be read in more than one way."""

from rayforecast.job.section import Section


class FileFormat(Section):
    """Each key is detected from the files when it is left out."""
