// What the tiles of this module were compiled for.
#pragma once

namespace lrpd {

// Taken from the compiler's own macros, not from the name that the build gave the module.
const char* compiled_instruction_set();
int compiled_lanes();

}  // namespace lrpd
