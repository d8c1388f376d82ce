PYTHON ?= python3
INSTALL = -m pip install --quiet --no-compile --constraint constraints.txt
NATIVE = pyproject.toml constraints.txt $(shell find csrc -type f -not -name '*.pyc')

# Only the modules that are used get compiled, and each only once.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test quick lint lower-bounds cortex-m4 web room

# The demo has an environment of its own, so that it does not wait for torch.
demo: .venv-demo/ready
	.venv-demo/bin/suresep demo

test: .venv/ready
	$(MAKE) -C examples PYTHON=$(CURDIR)/.venv/bin/python
	.venv/bin/python -m pytest --numprocesses 2 --dist loadfile

quick: .venv/ready
	.venv/bin/python -m pytest --numprocesses 2 --dist loadfile -m "not slow"

lint: .venv/ready
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/lint-imports
	.venv/bin/mypy

lower-bounds:
	$(MAKE) -C examples
	$(PYTHON) .ci/lower_bounds.py

cortex-m4: .venv/ready
	$(MAKE) -C firmware PYTHON=$(CURDIR)/.venv/bin/python

# Train the shipped room model from nothing, on the speech in the folder SPEECH. One thread makes it repeatable.
MODELS = runtime/suresep/models
TRAIN_ROOM = OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 .venv/bin/suresep train --speech "$(SPEECH)"
room: .venv/ready
	$(if $(SPEECH),,$(error Give the folder of speech, as in: make room SPEECH=DIR))
	mkdir -p build
	$(TRAIN_ROOM) --model room -o build/room-filters.safetensors
	$(TRAIN_ROOM) --config $(MODELS)/room-seats.toml --from build/room-filters.safetensors -o build/room-seats.safetensors
	$(TRAIN_ROOM) --config $(MODELS)/room-rumble.toml --from build/room-seats.safetensors -o build/room.safetensors
	cp build/room.safetensors $(MODELS)
	.venv/bin/python -m suresep_export.models room

web: .venv-web/ready
	$(MAKE) -C examples web PYTHON=$(CURDIR)/.venv-web/bin/python

.venv-web/ready: EXTRAS = wasm
.venv-demo/ready: EXTRAS = plot,files
.venv/ready: EXTRAS = dev
.venv-demo/ready .venv-web/ready .venv/ready: $(NATIVE)
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python $(INSTALL) --editable '.[$(EXTRAS)]'
	touch $@
