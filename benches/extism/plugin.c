// The `standard` rule on Extism's own imports, with no encoding layer to slow it.
// In: access, verb, tenant, hint and caller, a line each. Out: target, key and reason.

#include <stdint.h>

#define IMPORT(name) __attribute__((import_module("extism:host/env"), import_name(#name)))
IMPORT(input_length) uint64_t input_length(void);
IMPORT(input_load_u8) uint32_t input_load_u8(uint64_t offset);
IMPORT(alloc) uint64_t alloc(uint64_t length);
IMPORT(length) uint64_t length_of(uint64_t block);
IMPORT(load_u8) uint32_t load_u8(uint64_t offset);
IMPORT(store_u8) void store_u8(uint64_t offset, uint32_t byte);
IMPORT(config_get) uint64_t config_get(uint64_t name);
IMPORT(output_set) void output_set(uint64_t block, uint64_t length);

enum { TENANT = 2, HINT = 3, FIELDS = 5, LONGEST = 255 };

static uint64_t put(uint64_t at, const char *text) {
  while (*text) store_u8(at++, (uint8_t)*text++);
  return at;
}

static int32_t answer(const char *target, const char *key, const char *reason) {
  uint64_t block = alloc(LONGEST + 32);
  output_set(block, put(put(put(block, target), key), reason) - block);
  return 0;
}

__attribute__((export_name("route"))) int32_t route(void) {
  static char fields[FIELDS][LONGEST + 1];
  unsigned field = 0, used = 0;
  for (uint64_t i = 0, end = input_length(); i < end && field < FIELDS; i++) {
    char c = (char)input_load_u8(i);
    if (c == '\n') {
      fields[field++][used] = 0;
      used = 0;
    } else if (used < LONGEST) {
      fields[field][used++] = c;
    }
  }
  if (fields[HINT][0]) return answer("source\n", fields[HINT], "\nhint");
  if (fields[TENANT][0]) return answer("group\n", fields[TENANT], "\ntenant");

  // The default key can change while a host runs, so it is asked for each time, as `standard` does.
  uint64_t name = alloc(7);
  put(name, "default");
  uint64_t value = config_get(name), length = length_of(value);
  for (used = 0; used < length && used < LONGEST; used++) fields[0][used] = (char)load_u8(value + used);
  fields[0][used] = 0;
  return answer("group\n", fields[0], "\ndefault");
}
