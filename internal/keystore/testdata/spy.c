/*
 * A PKCS#11 module that passes every call to the module REAL, and appends a
 * byte to the file LOG for each C_Initialize ('I') and C_Login ('L').
 * SoftHSM2 counts neither, and tests need to.
 */
#include <dlfcn.h>
#include <stdio.h>

typedef unsigned long ulong;

/* CK_FUNCTION_LIST of PKCS#11 2.40, and two positions in it. */
struct functions {
	unsigned char version[2];
	void *at[68];
};
enum { INITIALIZE = 0, LOGIN = 18 };

static struct functions *real, spy;

static void note(char call) {
	FILE *log = fopen(LOG, "a");
	fputc(call, log);
	fclose(log);
}

static ulong initialize(void *args) {
	note('I');
	return ((ulong (*)(void *))real->at[INITIALIZE])(args);
}

static ulong login(ulong session, ulong user, void *pin, ulong length) {
	note('L');
	return ((ulong (*)(ulong, ulong, void *, ulong))real->at[LOGIN])(session, user, pin, length);
}

ulong C_GetFunctionList(struct functions **list) {
	if (!real) {
		((ulong (*)(struct functions **))dlsym(dlopen(REAL, RTLD_NOW), "C_GetFunctionList"))(&real);
		spy = *real;
		spy.at[INITIALIZE] = initialize;
		spy.at[LOGIN] = login;
	}
	*list = &spy;
	return 0;
}
