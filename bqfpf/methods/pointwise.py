"""The former home of this name."""

from bqfpf.analysis.pointwise import pointwise_findings as pointwise_findings
