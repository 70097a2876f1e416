/*
 * A tiny PVH guest that does what its console tells it. A command is a letter, three hexadecimal
 * numbers and a newline; the answer is "=", a number and a newline. `commands` lists them.
 */
#define SERIAL		 0x3f8
#define MSR_APIC_BASE	 0x1b
#define MSR_MCG_STATUS	 0x17a
#define MSR_MC0_CTL	 0x400
#define MSR_MC0_STATUS	 0x401
#define MSR_MC0_ADDR	 0x402
#define MSR_TSC_DEADLINE 0x6e0
#define MSR_APIC_EOI	 0x80b
#define MSR_APIC_SPIV	 0x80f
#define MSR_APIC_TIMER	 0x832
#define MSR_EFER	 0xc0000080
#define VECTOR_PAGE_FAULT 14
#define VECTOR_MC	 18
#define VECTOR_TIMER	 32
#define VECTOR_PAGE_READY 0xec
#define HLT_OPCODE	 0xf4
#define EAGER_LOOKS	 64
#define NAP_CYCLES	 30000000

.macro set_msr index, low, high=0
	mov	$\index, %ecx
	mov	$\low, %eax
	mov	$\high, %edx
	wrmsr
.endm

.macro print character
	mov	$\character, %al
	call	put_char
.endm

	.section .note.pvh, "a", @note
	.balign	4
	.long	4, 4, 18
	.asciz	"Xen"
	.long	_start

	.text
	.code32
	.globl	_start
_start:	xor	%ecx, %ecx		/* map 512 GiB as it is, in 1 GiB pages */
1:	mov	%ecx, %eax
	shl	$30, %eax
	or	$0x83, %eax
	mov	%eax, directory(, %ecx, 8)
	mov	%ecx, %eax
	shr	$2, %eax
	mov	%eax, directory + 4(, %ecx, 8)
	inc	%ecx
	cmp	$512, %ecx
	jb	1b
	movl	$directory + 3, root
	mov	$root, %eax
	mov	%eax, %cr3
	mov	$0x220, %eax		/* PAE, SSE */
	mov	%eax, %cr4
	set_msr	MSR_EFER, 0x100
	mov	$0x80000013, %eax
	mov	%eax, %cr0
	lgdt	gdt_pointer
	ljmp	$0x10, $start64

	.code64
start64:
	mov	$stack, %esp
	mov	$VECTOR_MC, %edi
	mov	$on_machine_check, %eax
	call	set_gate
	mov	$VECTOR_PAGE_FAULT, %edi
	mov	$on_page_fault, %eax
	call	set_gate
	mov	$VECTOR_TIMER, %edi
	mov	$on_timer, %eax
	call	set_gate
	mov	$VECTOR_PAGE_READY, %edi
	mov	$ignore_interrupt, %eax
	call	set_gate
	lidt	idt_pointer
	set_msr	MSR_APIC_BASE, 0xfee00d00
	set_msr	MSR_APIC_SPIV, 0x1ff
	set_msr	MSR_APIC_TIMER, (0x40000 | VECTOR_TIMER)
	xor	%eax, %eax

answer:	push	%rax
	print	'='
	pop	%rdi
	call	put_number
	call	get_char
	movzbl	%al, %ebp
	call	get_number
	mov	%rax, %rdi
	call	get_number
	mov	%rax, %rsi
	call	get_number
	mov	%rax, %r8
	mov	$commands - 16, %ebx
1:	add	$16, %ebx
	cmp	%rbp, (%rbx)
	jne	1b
	call	*8(%rbx)
	jmp	answer

/* Each takes its numbers in %rdi, %rsi and %r8, and leaves its answer in %rax. */
commands:
	.quad	'r', peek		/* ADDRESS */
	.quad	'w', poke		/* ADDRESS VALUE */
	.quad	'R', peek32		/* likewise, for the registers of devices */
	.quad	'W', poke32
	.quad	'f', fill		/* ADDRESS BYTES SEED: each word is SEED plus its page's address */
	.quad	's', sum		/* ADDRESS BYTES: adds up the first word of each page */
	.quad	'c', churn		/* ADDRESS BYTES: see below */
	.quad	'm', read_msr		/* INDEX */
	.quad	'M', write_msr		/* INDEX VALUE */
	.quad	'X', set_registers	/* VALUE: puts it in three kinds of register */
	.quad	'x', sum_registers
	.quad	'z', sleep		/* CYCLES: prints "z" once the timer is armed */
	.quad	'k', enable_mce		/* after this, a bad page answers "!" and its address */
	.quad	'a', peek_async		/* ADDRESS AREA: answers "?" if KVM says that the page is not there yet */
	.quad	'e', echo		/* COUNT */
	.quad	'p', print_memory	/* ADDRESS COUNT: with one string instruction */
	.quad	'o', out_byte		/* PORT VALUE */
	.quad	't', triple_fault

peek:	mov	(%rdi), %rax
	ret

poke:	mov	%rsi, (%rdi)
	ret

peek32:	mov	(%rdi), %eax
	ret

poke32:	mov	%esi, (%rdi)
	ret

fill:	add	%rdi, %rsi
1:	lea	(%rdi, %r8), %rax
	mov	$512, %ecx
	rep stosq
	cmp	%rsi, %rdi
	jb	1b
	ret

sum:	xor	%eax, %eax
1:	add	(%rdi), %rax
	add	$4096, %rdi
	sub	$4096, %rsi
	ja	1b
	ret

/*
 * Prints "c". Then, round after round until a byte comes, adds one to the first word of each page, which
 * starts as zero. Answers the number of rounds, or 0 if a page is not as the last round left it.
 */
churn:	print	'c'
	xor	%r9d, %r9d
1:	xor	%ecx, %ecx
2:	cmp	%r9, (%rdi, %rcx)
	jne	3f
	incq	(%rdi, %rcx)
	add	$4096, %rcx
	cmp	%rsi, %rcx
	jb	2b
	inc	%r9
	mov	$SERIAL + 5, %dx
	in	%dx, %al
	test	$1, %al
	jz	1b
	jmp	4f
3:	xor	%r9d, %r9d
4:	call	get_char
	mov	%r9, %rax
	ret

read_msr:
	mov	%edi, %ecx
	rdmsr
	shl	$32, %rdx
	or	%rdx, %rax
	ret

write_msr:
	mov	%edi, %ecx
	mov	%esi, %eax
	mov	%rsi, %rdx
	shr	$32, %rdx
	wrmsr
	ret

set_registers:
	mov	%rdi, %r15
	movq	%rdi, %xmm9
	mov	%rdi, %dr2
	ret

sum_registers:
	movq	%xmm9, %rax
	mov	%dr2, %rdx
	add	%rdx, %rax
	add	%r15, %rax
	ret

sleep:	movb	$0, timer_fired
	rdtsc
	shl	$32, %rdx
	or	%rdx, %rax
	lea	(%rax, %rdi), %rsi
	mov	$MSR_TSC_DEADLINE, %edi
	call	write_msr
	print	'z'
1:	sti
	hlt
	cli
	cmpb	$0, timer_fired
	je	1b
	ret

/* QEMU 7.2 may let it in between `sti` and `hlt`, and then nothing would end the `hlt`. */
on_timer:
	movb	$1, timer_fired
	mov	(%rsp), %rax
	cmpb	$HLT_OPCODE, (%rax)
	jne	ignore_interrupt
	incq	(%rsp)
ignore_interrupt:
	set_msr	MSR_APIC_EOI, 0
	iretq

enable_mce:
	set_msr	MSR_MC0_CTL, 0xffffffff, 0xffffffff
	mov	%cr4, %rax
	or	$0x40, %rax
	mov	%rax, %cr4
	ret

on_machine_check:
	mov	$stack, %esp
	print	'!'
	set_msr	MSR_MC0_STATUS, 0
	set_msr	MSR_MCG_STATUS, 0
	mov	$MSR_MC0_ADDR, %edi
	call	read_msr
	jmp	answer

peek_async:
	sti
	nop
	mov	(%rdi), %rax
	cli
	ret

on_page_fault:
	mov	$stack, %esp
	movl	$0, (%rsi)
	print	'?'
	jmp	answer

echo:	call	get_char
	call	put_char
	dec	%rdi
	jnz	echo
	ret

print_memory:
	mov	%rsi, %rcx
	mov	%rdi, %rsi
	mov	$SERIAL, %dx
	rep outsb
	ret

out_byte:
	mov	%edi, %edx
	mov	%esi, %eax
	out	%al, %dx
	ret

triple_fault:
	lidt	root + 8		/* zeros */
	ud2

set_gate:				/* of vector %edi, to %eax */
	shl	$4, %edi
	mov	%ax, idt(%rdi)
	movl	$0x8e000010, idt + 2(%rdi)
	shr	$16, %eax
	mov	%ax, idt + 6(%rdi)
	ret

put_char:
	mov	$SERIAL, %dx
	out	%al, %dx
	ret

/* Spins for a while, and then naps between looks, so that an idle guest leaves the CPU to its test. */
get_char:
	mov	$EAGER_LOOKS, %ecx
1:	mov	$SERIAL + 5, %dx
	in	%dx, %al
	test	$1, %al
	jnz	2f
	loop	1b
	mov	$MSR_APIC_TIMER, %ecx		/* with --cpu it has no deadline timer to wake it */
	rdmsr
	test	$0x40000, %eax
	jz	get_char
	rdtsc
	add	$NAP_CYCLES, %eax
	adc	$0, %edx
	mov	$MSR_TSC_DEADLINE, %ecx
	wrmsr
	sti
	hlt
	cli
	mov	$1, %ecx
	jmp	1b
2:	mov	$SERIAL, %dx
	in	%dx, %al
	ret

put_number:
	mov	$16, %ecx
1:	rol	$4, %rdi
	mov	%edi, %eax
	and	$15, %eax
	mov	digits(%rax), %al
	call	put_char
	loop	1b
	print	10
	ret

get_number:				/* up to a space or a newline */
	xor	%ebx, %ebx
1:	call	get_char
	cmp	$32, %al
	jbe	3f
	cmp	$'a', %al
	jb	2f
	add	$9, %al
2:	and	$15, %al
	shl	$4, %rbx
	or	%al, %bl
	jmp	1b
3:	mov	%rbx, %rax
	ret

digits:	.ascii	"0123456789abcdef"

	.balign	8
gdt:	.quad	0, 0, 0x00af9b000000ffff, 0x00cf93000000ffff
gdt_pointer:
	.word	31
	.quad	gdt
idt_pointer:
	.word	4095
	.quad	idt

	.bss
	.balign	4096
root:	.skip	4096
directory:
	.skip	4096
idt:	.skip	4096
timer_fired:
	.skip	4096
stack:

	.section .note.GNU-stack, "", @progbits
