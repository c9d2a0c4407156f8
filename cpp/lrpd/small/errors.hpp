// What a kernel throws. The bindings turn each into the Python exception of that meaning.
#pragma once

namespace lrpd {

struct Overflow {};

struct Singular {
  const char* message;
};

}  // namespace lrpd
