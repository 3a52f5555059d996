"""Native kernels for a site: one scalar term of a log density that is repeated for many observations."""

from stanlite.compiler.sites.function import SiteFunction

__all__ = ["SiteFunction"]
