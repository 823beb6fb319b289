cmake_minimum_required(VERSION 3.16)
project(nnmon_ros)

find_package(ament_cmake REQUIRED)
find_package(ament_cmake_python REQUIRED)
find_package(rosidl_default_generators REQUIRED)
find_package(std_msgs REQUIRED)

file(GLOB messages CONFIGURE_DEPENDS RELATIVE ${CMAKE_CURRENT_SOURCE_DIR} msg/*.msg)
rosidl_generate_interfaces(${PROJECT_NAME} ${messages} DEPENDENCIES std_msgs)

# ament_python_install_package() would collide with the generator's target. This must come after
# the generator, whose empty __init__.py it replaces.
ament_get_python_install_dir(python_dir)
install(DIRECTORY nnmon_ros/ DESTINATION ${python_dir}/${PROJECT_NAME} PATTERN "__pycache__" EXCLUDE)
# Tell the programs where `make setup-robot` has put their environment, so that nobody activates it.
install(CODE "
  set(note \"\$ENV{DESTDIR}\${CMAKE_INSTALL_PREFIX}/${python_dir}/${PROJECT_NAME}/ros/environment\")
  get_filename_component(venv \"${CMAKE_CURRENT_SOURCE_DIR}/.venv\" REALPATH)
  file(REMOVE \"\${note}\")
  if(EXISTS \"\${venv}/pyvenv.cfg\")
    file(WRITE \"\${note}\" \"\${venv}\")
  endif()")
install(
  PROGRAMS scripts/monitor scripts/plant scripts/controller scripts/plot scripts/gazebo_link
  DESTINATION lib/${PROJECT_NAME})
install(PROGRAMS scripts/nnmon DESTINATION bin)
install(DIRECTORY config launch worlds DESTINATION share/${PROJECT_NAME} PATTERN "__pycache__" EXCLUDE)

ament_export_dependencies(rosidl_default_runtime)
ament_package()
