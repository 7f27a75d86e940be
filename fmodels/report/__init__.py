"""A whole analysis of one fit: as a few sentences, as tidy tables, or as one HTML page."""

from fmodels.report.page import write_page
from fmodels.report.results import Results
from fmodels.report.spreadsheets import write_csv

__all__ = ["Results", "write_csv", "write_page"]
