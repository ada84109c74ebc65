"""Fetches llama.cpp and a small model into an ignored folder of the checkout, once."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

CACHE = Path(__file__).parents[2] / ".live_cache"
LLAMA_BUILD = "9222"
MODEL = "HuggingFaceTB/SmolLM2-135M-Instruct"
CONVERTER_NEEDS = ("gguf", "huggingface_hub<2", "ml_dtypes", "safetensors")


def llama_server():
    folder = CACHE / f"llama-{LLAMA_BUILD}"
    done = folder / "installed"
    if not done.exists():
        if not shutil.which("micromamba"):
            pytest.fail("These tests need micromamba, to install llama.cpp.", pytrace=False)
        shutil.rmtree(folder, ignore_errors=True)
        options = ["--yes", "--quiet", "--prefix", folder, "--override-channels", "--channel", "conda-forge"]
        subprocess.run(["micromamba", "create", *options, f"llama.cpp={LLAMA_BUILD}=cpu*"], check=True)
        done.touch()
    return folder / "bin" / "llama-server"


def model_file():
    """The converter's libraries stay out of the project's own environment."""
    path = CACHE / "smollm2-135m-instruct.gguf"
    if not path.exists():
        tools = CACHE / "converter"
        python = tools / "bin" / "python"
        subprocess.run([sys.executable, "-m", "venv", "--clear", tools], check=True)
        subprocess.run([python, "-m", "pip", "install", "--quiet", *CONVERTER_NEEDS], check=True)
        unfinished = path.with_suffix(".part")
        subprocess.run([python, Path(__file__).with_name("convert.py"), MODEL, unfinished], check=True)
        unfinished.rename(path)
        shutil.rmtree(tools)
    return path
