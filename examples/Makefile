# Install the other runtimes that tests/export/test_examples.py runs the examples on.

PYTHON ?= python3

.PHONY: all
all: node_modules .venv-oldest/installed

node_modules: package.json
	npm install --no-package-lock --ignore-scripts --no-audit --no-fund
	touch $@

# onnxruntime 1.17 has wheels for Python 3.12 and earlier.
.venv-oldest/installed:
	$(PYTHON) -m venv .venv-oldest
	.venv-oldest/bin/pip install --quiet --no-compile --no-deps onnxruntime==1.17.0 "numpy<2"
	touch $@
