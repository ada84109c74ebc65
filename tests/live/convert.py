"""`convert.py HUB_NAME OUT`: downloads a SmolLM2 model and writes it as 8-bit GGUF. conda-forge ships no converter."""

import json
import sys
import tempfile
from pathlib import Path

import gguf
import ml_dtypes
import numpy
import safetensors
from huggingface_hub import hf_hub_download

ARCHITECTURE = {
    "block_count": "num_hidden_layers",
    "context_length": "max_position_embeddings",
    "embedding_length": "hidden_size",
    "feed_forward_length": "intermediate_size",
    "head_count": "num_attention_heads",
    "head_count_kv": "num_key_value_heads",
    "layer_norm_rms_eps": "rms_norm_eps",
    "rope_freq_base": "rope_theta",
}
FILES = ("config.json", "tokenizer.json", "tokenizer_config.json", "model.safetensors")
EIGHT_BIT = gguf.GGMLQuantizationType.Q8_0


def write_vocabulary(out, folder, size):
    tokenizer = json.loads((folder / "tokenizer.json").read_bytes())
    words, kinds = [""] * size, [gguf.TokenType.NORMAL] * size
    for word, number in tokenizer["model"]["vocab"].items():
        words[number] = word
    for added in tokenizer["added_tokens"]:
        kinds[added["id"]] = gguf.TokenType.CONTROL
    out.add_tokenizer_model("gpt2")
    out.add_tokenizer_pre("smollm")
    out.add_token_list(words)
    out.add_token_types(kinds)
    gguf.SpecialVocab(folder, load_merges=True).add_to_gguf(out, quiet=True)  # with the chat template
    out.add_add_bos_token(False)


def interleaved(rows, heads):
    """llama.cpp rotates neighbouring rows of a head together, where Transformers pairs row i with row i + half."""
    first, second = numpy.split(numpy.arange(len(rows)).reshape(heads, -1), 2, axis=1)
    return rows[numpy.stack([first, second], axis=-1).ravel()]


def write_weights(out, folder, config):
    names = gguf.TensorNameMap(gguf.MODEL_ARCH.LLAMA, config["num_hidden_layers"])
    rotary_heads = {"q_proj": config["num_attention_heads"], "k_proj": config["num_key_value_heads"]}
    for key, tensor in safetensors.deserialize((folder / "model.safetensors").read_bytes()):
        values = numpy.frombuffer(tensor["data"], ml_dtypes.bfloat16).reshape(tensor["shape"]).astype(numpy.float32)
        layer = key.removesuffix(".weight")
        if heads := rotary_heads.get(layer.rpartition(".")[2]):
            values = interleaved(values, heads)
        name = f"{names[layer]}.weight"
        if values.ndim == 1:
            out.add_tensor(name, values)
        else:
            out.add_tensor(name, gguf.quantize(values, EIGHT_BIT), raw_dtype=EIGHT_BIT)


def convert(folder, path):
    config = json.loads((folder / "config.json").read_bytes())
    out = gguf.GGUFWriter(path, "llama")
    for ours, theirs in ARCHITECTURE.items():
        getattr(out, f"add_{ours}")(config[theirs])
    write_vocabulary(out, folder, config["vocab_size"])
    write_weights(out, folder, config)
    out.write_header_to_file()
    out.write_kv_data_to_file()
    out.write_tensors_to_file()
    out.close()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as download:
        for file in FILES:
            hf_hub_download(sys.argv[1], file, local_dir=download)
        convert(Path(download), sys.argv[2])
