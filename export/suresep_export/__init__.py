"""Turn a suresep checkpoint into ONNX or C, verified before it is written."""
