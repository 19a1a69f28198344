"""The live page, with /metrics and /healthz. See docs/dashboard.md."""

from hil.view.dashboard.feed import Dashboard

__all__ = ["Dashboard"]
