cmake_minimum_required(VERSION 3.13)
project(${name}_example C)

add_library(${name}_estimator STATIC IMPORTED)
set_target_properties(${name}_estimator PROPERTIES
    IMPORTED_LOCATION "$${CMAKE_CURRENT_LIST_DIR}/lib$name.a"
    INTERFACE_INCLUDE_DIRECTORIES "$${CMAKE_CURRENT_LIST_DIR}"
    INTERFACE_LINK_LIBRARIES m)

add_executable(example main.c)
target_link_libraries(example PRIVATE ${name}_estimator)
