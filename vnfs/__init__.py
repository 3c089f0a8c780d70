"""Ready-made VNFs."""

from middleclick.vnfs._replace import Replace

__all__ = ["Replace"]
