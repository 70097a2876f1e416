/* The power button, and the ways for a guest to turn itself off or reset. They have no state. */
#include "vmm/devices/device.h"
#include "vmm/machine/dma.h"
#include "vmm/machine/machine.h"

/* ACPI's sleep control register. */
#define SLEEP_ENABLE	 (1 << 5)
#define SLEEP_TYPE_SHIFT 2

#define KEYBOARD_PULSE_RESET 0xfe
#define RESET_FLAG_WARM	     0x1234

/* Linux is booted with reboot=panic_warm, so the flag that it leaves for a BIOS tells a panic. */
static void reset(struct machine *machine)
{
	struct error err;
	uint16_t flag;

	if (dma_read(machine->ram, GPA_RESET_FLAG, &flag, sizeof(flag)) &&
	    flag == RESET_FLAG_WARM) {
		error_set(&err, EIO, "the guest's kernel panicked");
		machine_end(machine, ENDING_FAILURE, &err);
	} else {
		machine_halt(machine, ENDING_REBOOT);
	}
}

static uint8_t read_idle(struct machine *machine, unsigned int offset)
{
	return 0;
}

static void power_write(struct machine *machine, unsigned int offset, uint8_t value)
{
	unsigned int port = PORT_SLEEP + offset;

	if (port == PORT_SLEEP && value == (SLEEP_ENABLE | SLEEP_TYPE_OFF << SLEEP_TYPE_SHIFT))
		machine_halt(machine, ENDING_POWER_OFF);
	else if (port == PORT_RESET && value == RESET_VALUE)
		reset(machine);
}

void power_press_button(struct machine *machine)
{
	machine_pulse_irq(machine, IRQ_POWER_BUTTON);
}

static void power_describe(struct aml *aml, const struct device_options *options)
{
	aml_name_pair(aml, "_S5_", SLEEP_TYPE_OFF, 0);
	aml_end(aml, aml_begin_device(aml, "PWRB", "PNP0C0C"));
	aml_event_device(aml, IRQ_POWER_BUTTON, "PWRB");
}

const struct device power_device = {
	.port = PORT_SLEEP,
	.port_count = PORT_RESET - PORT_SLEEP + 1,
	.read = read_idle,
	.write = power_write,
	.describe = power_describe,
};

static void keyboard_write(struct machine *machine, unsigned int offset, uint8_t value)
{
	if (value == KEYBOARD_PULSE_RESET)
		reset(machine);
}

/* Just enough of a keyboard controller for reboot=k, which guests of other small VMMs use. */
const struct device keyboard_reset_device = {
	.port = PORT_KEYBOARD,
	.port_count = 1,
	.read = read_idle,
	.write = keyboard_write,
};
