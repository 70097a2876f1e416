// Shows whether the image's own NODE_OPTIONS took effect.

"use strict";
globalThis.customized = true;
