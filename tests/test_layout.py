import ast
from pathlib import Path

import xrqa_torch
from xrqa_torch import evaluation

ROWS = [
    {"errors"},
    {"files", "lazy", "tensor_checks"},
    {"vision"},
    {"media"},
    {"models"},
    {"kernels", "regions", "simulation"},
    {"functional"},
    {"metrics", "losses"},
    {"evaluation"},
    {"training"},
    {"cli"},
    {"__init__", "__main__"},
]
ROW = {name: index for index, names in enumerate(ROWS) for name in names}
PACKAGE = Path(xrqa_torch.__file__).parent


def test_imports_point_one_way():
    checked = 0
    for path in PACKAGE.rglob("*.py"):
        home = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("xrqa_torch."):
                source = node.module.split(".")[1]
                assert source == home or ROW[source] < ROW[home], f"{path} imports {node.module}"
                checked += 1
    assert checked


def test_every_public_name_loads():
    for package in (xrqa_torch, evaluation):
        assert all(getattr(package, name).__name__ == name and name in dir(package) for name in package.__all__)
