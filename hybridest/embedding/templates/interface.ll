; The C functions. Each copies its arrays in, and calls `serve`. Numbers are offsets into the memory.

@runs = private constant [$run_count x [4 x i64]] $runs
@missing = private constant [$missing_count x double] $missing
declare void @llvm.memset.p0.i64(ptr, i8, i64, i1)
declare void @llvm.memmove.p0.p0.i64(ptr, ptr, i64, i1)
$declarations

define internal i32 @ask(ptr %memory, i64 %request, i64 %index, double %number) {
  %result = alloca i64
  %exception = alloca ptr
  %device = getelementptr i8, ptr %memory, i64 $root
  call i32 @$serve(ptr %result, ptr %exception, ptr %device, i64 %request, i64 %index, double %number)
  %wide = load i64, ptr %result
  %answer = trunc i64 %wide to i32
  ret i32 %answer
}

define internal void @take(ptr %memory, i64 %offset, ptr %given, ptr %otherwise, i64 %count) {
  %to = getelementptr i8, ptr %memory, i64 %offset
  %absent = icmp eq ptr %given, null
  %from = select i1 %absent, ptr %otherwise, ptr %given
  %bytes = mul i64 %count, 8
  call void @llvm.memmove.p0.p0.i64(ptr %to, ptr %from, i64 %bytes, i1 false)
  ret void
}

define i64 @${name}_size() {
  ret i64 $size
}

define void @${name}_init(ptr %memory) {
start:
  call void @llvm.memset.p0.i64(ptr %memory, i8 0, i64 $size, i1 false)
  %base = ptrtoint ptr %memory to i64
$links
  br label %run
run:
  %number = phi i64 [0, %start], [%following, %filled]
  %entry = getelementptr [4 x i64], ptr @runs, i64 %number
  %fields = load [4 x i64], ptr %entry
  %first = extractvalue [4 x i64] %fields, 0
  %count = extractvalue [4 x i64] %fields, 1
  %value = extractvalue [4 x i64] %fields, 2
  %is_pointer = extractvalue [4 x i64] %fields, 3
  %end = add i64 %first, %count
  %shift = mul i64 %base, %is_pointer
  %word = add i64 %value, %shift
  br label %fill
fill:
  %at = phi i64 [%first, %run], [%next, %fill]
  %place = getelementptr i64, ptr %memory, i64 %at
  store i64 %word, ptr %place
  %next = add i64 %at, 1
  %more = icmp ult i64 %next, %end
  br i1 %more, label %fill, label %filled
filled:
  %following = add i64 %number, 1
  %more_runs = icmp ult i64 %following, $run_count
  br i1 %more_runs, label %run, label %done
done:
  ret void
}

define i32 @${name}_update(ptr %memory, double %t, ptr %values) {
  call void @take(ptr %memory, i64 $values, ptr %values, ptr @missing, i64 $columns)
  %answer = call i32 @ask(ptr %memory, i64 $UPDATE, i64 0, double %t)
  ret i32 %answer
}

define ptr @${name}_predict(ptr %memory, double %t) {
  %answer = call i32 @ask(ptr %memory, i64 $PREDICT, i64 0, double %t)
  %refused = icmp eq i32 %answer, 0
  %forecast = getelementptr i8, ptr %memory, i64 $forecast
  %result = select i1 %refused, ptr null, ptr %forecast
  ret ptr %result
}

define i32 @${name}_healthy(ptr %memory) {
  %answer = call i32 @ask(ptr %memory, i64 $JUDGE, i64 0, double 0.0)
  ret i32 %answer
}

define ptr @${name}_faults(ptr %memory) {
  call i32 @${name}_healthy(ptr %memory)
  %faults = getelementptr i8, ptr %memory, i64 $faults
  ret ptr %faults
}

define i32 @${name}_event_count(ptr %memory) {
  %place = getelementptr i8, ptr %memory, i64 $event_count
  %wide = load i64, ptr %place
  %count = trunc i64 %wide to i32
  ret i32 %count
}

define i32 @${name}_set_parameter(ptr %memory, i32 %parameter, double %value) {
  %index = sext i32 %parameter to i64
  %answer = call i32 @ask(ptr %memory, i64 $SET_PARAMETER, i64 %index, double %value)
  ret i32 %answer
}

define i32 @${name}_reset(ptr %memory, ptr %state, ptr %std, i32 %mode) {
  call void @take(ptr %memory, i64 $asked_state, ptr %state, ptr @missing, i64 $published)
  call void @take(ptr %memory, i64 $asked_std, ptr %std, ptr @missing, i64 $coordinates)
  %index = sext i32 %mode to i64
  %answer = call i32 @ask(ptr %memory, i64 $RESET, i64 %index, double 0.0)
  ret i32 %answer
}
