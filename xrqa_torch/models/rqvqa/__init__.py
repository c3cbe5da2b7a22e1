"""RQ-VQA: Sun et al., "Enhancing Blind Video Quality Assessment with Rich Quality-aware Features", arXiv 2405.08745."""
