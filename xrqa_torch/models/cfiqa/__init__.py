"""CFIQA and ARIQA.

Duan et al., "Confusing Image Quality Assessment: Towards Better Augmented Reality Experience", IEEE TIP 31, 2022.
"""
