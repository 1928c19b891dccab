# Builds and installs blkring's C libraries.
#
#   make [LIBRARIES=nbd] [PROFILE=dev] [CARGO_TARGET_DIR=DIR]
#   make install [PREFIX=/usr/local] [LIBDIR=DIR] [INCLUDEDIR=DIR] [DESTDIR=DIR]
#
# A library is a folder with a crate that builds a static library, its headers under include/,
# and a library.mk that sets these variables, each prefixed with the folder's name and a dot:
#
#   package      the cargo package
#   name         the pkg-config name, and the library's name after "lib"
#   soversion    the number that ends the soname
#   version      the version that pkg-config reports
#   description  one line for pkg-config
#   symbols      patterns for the symbols to export
#   include      the folder under include/ for the compiler's search path, if not include/ itself

PREFIX ?= /usr/local
LIBDIR ?= $(PREFIX)/lib
INCLUDEDIR ?= $(PREFIX)/include
PROFILE ?= release
CARGO ?= cargo
CARGO_TARGET_DIR ?= ../../target

include $(wildcard */library.mk)
LIBRARIES ?= $(patsubst %/library.mk,%,$(wildcard */library.mk))
# The packages to build. A caller that has built the whole workspace can pass the same selection,
# so that cargo reuses that build.
CARGO_FLAGS ?= --locked $(foreach library,$(LIBRARIES),--package $($(library).package))

# The system libraries that Rust's standard library links against.
system_libs = -lpthread -ldl -lm
built = $(CARGO_TARGET_DIR)/$(if $(filter dev,$(PROFILE)),debug,$(PROFILE))

# These variables refer to the library named by the stem ($*) of the pattern rule that uses them.
archive = $(built)/lib$(subst -,_,$($*.package)).a
soname = lib$($*.name).so.$($*.soversion)
shared = $(built)/capi/$*.so
lib = $(DESTDIR)$(LIBDIR)

.PHONY: all install archives
all: $(addprefix shared-,$(LIBRARIES))
install: $(addprefix install-,$(LIBRARIES))

archives:
	$(CARGO) build --profile $(PROFILE) --target-dir "$(CARGO_TARGET_DIR)" $(CARGO_FLAGS)

# Linking the shared library here gives it a soname and hides all but its own symbols.
shared-%: archives
	@mkdir -p "$(built)/capi"
	@echo '{ global: $(addsuffix ;,$($*.symbols)) local: *; };' > "$(shared).map"
	test "$(shared)" -nt "$(archive)" -a "$(shared)" -nt $*/library.mk || \
	  $(CC) -shared $(LDFLAGS) -o "$(shared)" -Wl,-soname,$(soname) \
	  -Wl,--version-script,"$(shared).map" -Wl,--gc-sections,-z,defs,-z,relro,-z,now \
	  -Wl,--whole-archive "$(archive)" -Wl,--no-whole-archive $(system_libs)

install-%: shared-%
	install -d "$(lib)/pkgconfig" "$(DESTDIR)$(INCLUDEDIR)"
	install -m 755 "$(shared)" "$(lib)/$(soname)"
	ln -sf $(soname) "$(lib)/lib$($*.name).so"
	install -m 644 "$(archive)" "$(lib)/lib$($*.name).a"
	for header in $$(find $*/include -name '*.h' -printf '%P\n'); do \
	  install -D -m 644 $*/include/$$header "$(DESTDIR)$(INCLUDEDIR)/$$header" || exit; \
	done
	printf '%s\n' > "$(lib)/pkgconfig/$($*.name).pc" \
	  'prefix=$(PREFIX)' 'libdir=$(LIBDIR)' 'includedir=$(INCLUDEDIR)' '' \
	  'Name: $($*.name)' "Description: $($*.description)" 'Version: $($*.version)' \
	  'Cflags: -I$${includedir}$(addprefix /,$($*.include))' \
	  'Libs: -L$${libdir} -l$($*.name)' 'Libs.private: $(system_libs)'
