"""One self-contained HTML page about a run."""

from controller.analysis.report.page import render_report

__all__ = ["render_report"]
