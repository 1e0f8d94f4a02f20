"""`fit.report`: one HTML page, built from a fit's tables and plots."""

from torchcure.reporting.page import write_page
from torchcure.results.fitted import write_report

write_report.register(object, write_page)
