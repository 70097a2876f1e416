#pragma once

#define THAW_VERSION "0.1.0"
