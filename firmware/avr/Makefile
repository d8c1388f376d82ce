# Run exported C on a simulated AVR, where `int` has 16 bits.
# Needs gcc-avr, avr-libc, libsimavr-dev and libelf-dev.
#
#   make -C firmware/avr [MODELS=easi] [CHANNELS=3]

PYTHON ?= python3
MODELS ?= deep-easi deep-rls default
CHANNELS ?= 3
BUILD ?= ../build/avr

# An ATmega2560 with its external memory fitted, so that the default model has room.
AVR = avr-gcc -mmcu=atmega2560 -Os -std=c99 -Wall -Wextra -Werror \
	-Wl,--defsym=__DATA_REGION_LENGTH__=0xFE00,--defsym=__stack=0xFFFF

.PHONY: run
run: $(MODELS:%=run-%)

run-%: $(BUILD)/simulator
	@$(PYTHON) -m suresep export $* --format c --channels $(CHANNELS) -o $(BUILD)/$* >/dev/null
	@$(AVR) -I$(BUILD)/$* main.c $(BUILD)/$*/suresep.c -lm -o $(BUILD)/$*/main.elf
	@printf '%s: ' $* && timeout 900 $(BUILD)/simulator $(BUILD)/$*/main.elf

$(BUILD)/simulator: simulator.c
	@mkdir -p $(BUILD) && $(CC) -O1 $< -lsimavr -lelf -o $@
