import numpy
from gguf import GGUFWriter


def write_gguf(path, size=0, architecture="llama", tensor=0, **numbers):
    """A real header, from llama.cpp's own writer, and then nothing up to `size`."""
    path.parent.mkdir(parents=True, exist_ok=True)
    writer = GGUFWriter(path, architecture)
    for key, number in numbers.items():
        writer.add_uint32(f"{architecture}.{key.replace('__', '.')}", number)
    writer.add_token_list(["a", "b"])
    if tensor:
        writer.add_tensor("numbers", numpy.zeros(tensor, numpy.float32))
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()
    if size:
        with path.open("r+b") as file:
            file.truncate(size)
    return path
