/* What the harness needs of the emulated board. */

#include <stdint.h>

void print(const char *text);
void print_number(int32_t number);

/* Instructions since `start_counting`, to the nearest 40, and up to 670 million. */
void start_counting(void);
int32_t instructions(void);

/* Bytes of stack that the caller's callees have used since `paint_stack`. */
void paint_stack(void);
int32_t stack_used(void);
